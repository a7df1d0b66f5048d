"""Arrays to the bytes of a .thz file and back. docs/thz.md is the format's specification.

Start at `compression.compress_tiles` and `tiles.decode_tile`. docs/compress.md has a table of the
modules, and says how to retune the encoder.

Each constant here is marked as one of two kinds. One that is *fixed by the format* is used by the
decoder, so a change breaks stored files. One that is *the encoder's choice* changes only which
valid file is written. Three limits at the top of `quantizer` are neither: only the encoder uses
them, but the format demands them.
"""
