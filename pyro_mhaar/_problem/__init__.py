"""A model of fixed dimension, analysed and ready to sample, with its options, tuning and cost model."""
