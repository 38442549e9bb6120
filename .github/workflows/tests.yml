name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        versions:
          - { python: "3.11", torch: "torch==2.9.*" }
          - { python: "3.13", torch: "torch" }
    name: ${{ matrix.os }}, ${{ matrix.versions.torch }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.versions.python }}
      - run: pip install --no-cache-dir "${{ matrix.versions.torch }}" -e ".[test]"
      # On Windows the compiler is the one that a plain install brings.
      - name: Native code builds
        run: |
          python - <<'PYTHON'
          import pyro
          import pyro_mhaar

          kernel = pyro_mhaar.MHAARKernel(lambda: pyro.sample("x", pyro.distributions.Poisson(3.0)), jit_compile=True)
          pyro.infer.MCMC(kernel, 10, disable_progbar=True).run()
          assert "native code" in kernel.explain(), kernel.explain()
          PYTHON
      - run: pytest -n auto

  lint:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install --no-cache-dir -e ".[test,lint]"
      - run: ruff check . && ruff format --check . && lint-imports && mypy
