"""From files and in-memory tables to Blocks: formats, column choice and the encoding of features."""
