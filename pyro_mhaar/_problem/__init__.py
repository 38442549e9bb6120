"""A model of fixed size, analysed and ready to sample: its options, its tuning, and what work on it costs."""
