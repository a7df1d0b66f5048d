"""The numbers of TIFF's and EXIF's tags, and of their values. The formats fix all of them."""

from enum import IntEnum


class TagCode(IntEnum):
    """The tags that thosvd reads or writes. EXIF numbers its tags as TIFF does."""

    BITS_PER_SAMPLE = 258
    PHOTOMETRIC = 262
    IMAGE_DESCRIPTION = 270
    MAKE = 271
    MODEL = 272
    ORIENTATION = 274
    X_RESOLUTION = 282
    Y_RESOLUTION = 283
    RESOLUTION_UNIT = 296
    SOFTWARE = 305
    DATE_TIME = 306
    ARTIST = 315
    HOST_COMPUTER = 316
    XMP = 700
    COPYRIGHT = 33432
    ICC_PROFILE = 34675

    # Pointers to EXIF's sub-directories, and the picture's size as EXIF repeats it.
    EXIF_IFD = 34665
    GPS_IFD = 34853
    INTEROPERABILITY_IFD = 40965
    PIXEL_X_DIMENSION = 40962
    PIXEL_Y_DIMENSION = 40963

    # Windows.
    RATING = 18246
    RATING_PERCENT = 18249
    XP_TITLE = 40091
    XP_COMMENT = 40092
    XP_AUTHOR = 40093
    XP_KEYWORDS = 40094
    XP_SUBJECT = 40095

    # DNG.
    DNG_VERSION = 50706
    UNIQUE_CAMERA_MODEL = 50708
    BLACK_LEVEL_REPEAT_DIM = 50713
    BLACK_LEVEL = 50714
    WHITE_LEVEL = 50717
    CAMERA_SERIAL_NUMBER = 50735

    # GeoTIFF, and rational polynomial coefficients.
    MODEL_PIXEL_SCALE = 33550
    MODEL_TIEPOINT = 33922
    MODEL_TRANSFORMATION = 34264
    GEO_KEY_DIRECTORY = 34735
    GEO_DOUBLE_PARAMS = 34736
    GEO_ASCII_PARAMS = 34737
    RPC_COEFFICIENTS = 50844

    # GDAL.
    GDAL_METADATA = 42112
    GDAL_NODATA = 42113

    # The layout of volumes, and of LERC compression.
    MATTEING = 32995
    DATA_TYPE = 32996
    IMAGE_DEPTH = 32997
    TILE_DEPTH = 32998
    LERC_PARAMETERS = 50674

    # ImageJ.
    IMAGEJ_METADATA_BYTE_COUNTS = 50838
    IMAGEJ_METADATA = 50839


class Photometric(IntEnum):
    """The values of the PhotometricInterpretation tag: what a page's samples mean."""

    WHITE_IS_ZERO = 0
    BLACK_IS_ZERO = 1
    RGB = 2
    PALETTE = 3
    MASK = 4
    CMYK = 5
    YCBCR = 6
    LAB = 8
    COLOUR_FILTER_ARRAY = 32803
    LINEAR_RAW = 34892


class Compression(IntEnum):
    """The values of the Compression tag that need special care."""

    NONE = 1
    OLD_JPEG = 6
    JPEG = 7
    ALTERNATIVE_JPEG = 33007
    LERC = 34887
    LOSSY_JPEG = 34892
