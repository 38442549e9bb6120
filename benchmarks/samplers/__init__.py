"""One module a library. Each has `run(job, data) -> Chain` and is imported only in a worker process."""
