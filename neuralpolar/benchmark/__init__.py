"""The measurements behind `neuralpolar bench`."""
