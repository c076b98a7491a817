"""The formula vocabulary, and designs that can be pickled."""
