"""Arrays to the bytes of a .thz file and back. docs/thz.md is the format's specification."""
