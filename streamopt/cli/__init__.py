"""The `streamopt` command. Nothing here imports NumPy or pyarrow until a command runs."""
