from pathlib import Path

import numpy as np
import png
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from tests import literal, scenes
from tests.files import UTM, assert_same, gdal_read, gdal_write, header, read

pytestmark = pytest.mark.usefixtures("folder")
RGB = scenes.photo((23, 19, 3))


def write_png(name, image, **options):
    with Path(name).open("wb") as file:
        writer = png.Writer(image.shape[1], len(image), **options)
        writer.write(file, image.reshape(len(image), -1).tolist())


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("depth", [8, 16])
def test_png_keeps_its_depth_and_its_alpha(channels, depth, thosvd):
    image = scenes.photo((23, 19, channels), f"u{depth // 8}")
    has_alpha = channels in (2, 4)
    write_png(
        "a.png", image, bitdepth=depth, greyscale=channels < 3, alpha=has_alpha, interlace=True
    )
    assert_same(read("a.png"), image)
    report = thosvd("approximate a.png --ranks 5 5 --json").json
    result, bands = gdal_read(report["output"]), channels - has_alpha
    assert_same(result[..., bands:], image[..., bands:])
    assert report["psnr_db"] == pytest.approx(
        literal.psnr(image[..., :bands], result[..., :bands], 2**depth - 1)
    )


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_shallow_png_keeps_its_values(depth, thosvd):
    image = scenes.photo((23, 19)) % 2**depth
    write_png("a.png", image, bitdepth=depth, greyscale=True)
    assert thosvd("approximate a.png --ranks full -o b.png --json").json["peak"] == 2**depth - 1
    assert_same(gdal_read("b.png"), image)


def test_a_png_palette_with_transparency_becomes_rgba():
    colours, indices = scenes.photo((16, 4)), scenes.photo((23, 19)) % 16
    write_png("a.png", indices, palette=list(map(tuple, colours.tolist())), bitdepth=4)
    assert_same(read("a.png"), colours[indices])


def test_gdals_png_keeps_its_nodata_and_its_sidecars_georeferencing(thosvd):
    gdal_write("a.png", RGB[..., 0], "PNG", nodata=0, **UTM)
    info = thosvd("info a.png --json").json
    assert (info["nodata"], info["alpha"], info["crs"]) == (0, False, "EPSG:32633")
    assert info["geotransform"] == list(UTM["transform"].to_gdal())


def test_a_world_file_places_the_picture(thosvd):
    Image.fromarray(RGB).save("a.jpg")
    Path("a.jgw").write_text("30\r\n0\r\n0\r\n-30\r\n1015\r\n1985\r\n")
    assert thosvd("info a.jpg --json").json["geotransform"] == [1000, 30, 0, 2000, 0, -30]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp"])
def test_pictures_are_turned_upright(orientation, name):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB).save(name, exif=exif)
    with Image.open(name) as picture:
        assert_same(read(name), np.asarray(ImageOps.exif_transpose(picture)))


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_output_reports_what_the_file_holds(mode, thosvd):
    Image.fromarray(RGB).convert(mode).save("a.jpg")
    report = thosvd("approximate a.jpg --ranks 9 9 -o b.jpg --json").json
    with Image.open("a.jpg") as first, Image.open("b.jpg") as second:
        assert second.mode == mode
        assert report["psnr_db"] == pytest.approx(
            literal.psnr(np.asarray(first), np.asarray(second), 255)
        )
    assert thosvd("approximate a.jpg --ranks 9 9 --json").json["output"].endswith(".tif")


@pytest.mark.parametrize(
    ("name", "mode"),
    [("a.bmp", m) for m in ("RGB", "L", "P", "1")]
    + [
        ("a.webp", "RGB"),
        ("a.webp", "RGBA"),
        ("a.jp2", "RGBA"),
        ("a.j2k", "L"),
        ("a.ppm", "RGB"),
        ("a.pbm", "1"),
    ],
)
def test_other_pictures_read_by_content(name, mode):
    picture = (
        Image.fromarray(scenes.photo((23, 19, 4)) + 1)
        .convert(mode if "A" in mode else "RGB")
        .convert(mode)
    )
    picture.save(name, lossless=True)
    Path(name).rename("picture.TIF")
    assert_same(
        read("picture.TIF"),
        np.asarray(picture.convert("RGB") if mode == "P" else picture).astype(np.uint8),
    )
    assert bool(header("picture.TIF").alpha) == ("A" in mode)


def test_jpeg_2000_keeps_its_bits_and_its_georeferencing(thosvd):
    image = scenes.photo((37, 41, 5), np.uint16) // 16
    gdal_write("a.jp2", image, "JP2OpenJPEG", reversible=True, quality=100, nbits=12, **UTM)
    Path("a.jp2.aux.xml").unlink(missing_ok=True)
    assert_same(read("a.jp2"), image)
    info = thosvd("info a.jp2 --json").json
    assert (info["peak"], info["crs"]) == (4095, "EPSG:32633")


def test_pnm_values_stay_as_stored(thosvd):
    image = scenes.photo((7, 5, 3), np.uint16) // 66
    Path("a.ppm").write_bytes(b"P6\n# a comment\n5 7\n1000\n" + image.astype(">u2").tobytes())
    Path("b.ppm").write_text("P3 5 7 1000\n" + " ".join(map(str, image.ravel())))
    assert_same(read("a.ppm"), image)
    assert thosvd("approximate b.ppm --ranks full -o c.ppm --json").json["peak"] == 1000
    assert Path("c.ppm").read_bytes() == b"P6\n5 7\n1000\n" + image.astype(">u2").tobytes()


@pytest.mark.parametrize("source", ["a.png", "a.jpg", "a.tif"])
@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.tif"])
def test_the_profile_and_the_resolution_are_inherited(source, target, thosvd):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(RGB).save(source, icc_profile=profile, dpi=(300, 150))
    thosvd(f"approximate {source} --ranks 5 5 -o {target}")
    with Image.open(target) as result:
        assert result.info["icc_profile"] == profile
        assert tuple(map(float, result.info["dpi"])) == pytest.approx((300, 150), abs=0.05)


def test_an_animation_is_refused(thosvd):
    Image.fromarray(RGB).save("a.png", save_all=True, append_images=[Image.fromarray(RGB[::-1])])
    assert "animation" in thosvd.refuses("info a.png")


def test_a_description_too_long_for_a_jpeg_is_dropped_with_a_warning(thosvd):
    photo = scenes.photo((23, 19, 3))
    tifffile.imwrite("a.tif", photo, description="word " * 14_000, metadata=None)
    assert "drops" in thosvd("approximate a.tif --ranks full -o b.jpg").err
    assert read("b.jpg").shape == photo.shape
