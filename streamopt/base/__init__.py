"""What every layer uses: errors, options, sizes and the stored-file format."""
