"""The public functions, one a file. Import them from `xsmooth` itself."""
