"""The processor for photos: python -m firmware_bridge.relay.hub.preview INPUT OUTPUT PIXELS

It runs as a command, so a bad image can cost the relay neither its memory nor its life.
"""

import sys
import warnings

from PIL import ExifTags, Image, ImageOps

MOST_PIXELS = 64_000_000
_QUALITY = 70
_TAG = ExifTags.Base
_KEPT_TAGS = _TAG.Make, _TAG.Model, _TAG.DateTime
_KEPT_TIMES = _TAG.DateTimeOriginal, _TAG.OffsetTimeOriginal, _TAG.SubsecTimeOriginal


def write_preview(source: str, target: str, pixels: int) -> None:
    """An upright JPEG whose longer side has at most `pixels`, with the time and the place."""
    Image.MAX_IMAGE_PIXELS = None
    with Image.open(source, formats=("JPEG", "PNG", "TIFF", "WEBP", "BMP")) as image:
        if image.width * image.height > MOST_PIXELS:
            most = f"{MOST_PIXELS // 10**6} megapixels"
            raise ValueError(f"{image.width} × {image.height} is over the limit of {most}")
        tags = _kept(image.getexif())
        image.draft("RGB", (pixels, pixels))  # a JPEG is then decoded at a fraction of its size
        small = ImageOps.exif_transpose(image)
        if small.mode.startswith(("I", "F")):  # as from a thermal camera: show its own range
            small = small.convert("F")
            low, high = (float(str(level)) for level in small.getextrema())
            scale = 255 / (high - low or 1)
            small = small.point(lambda level: level * scale - low * scale)
        small = small.convert("RGB")
        small.thumbnail((pixels, pixels))
        small.save(target, "JPEG", quality=_QUALITY, optimize=True, exif=tags)


def _kept(tags: Image.Exif) -> Image.Exif:
    """Not all of them: a maker's notes and thumbnail can outweigh the preview."""
    kept, details = Image.Exif(), tags.get_ifd(ExifTags.IFD.Exif)
    kept.update({tag: tags[tag] for tag in _KEPT_TAGS if tag in tags})
    if times := {tag: details[tag] for tag in _KEPT_TIMES if tag in details}:
        kept[ExifTags.IFD.Exif] = times
    if place := tags.get_ifd(ExifTags.IFD.GPSInfo):
        kept[ExifTags.IFD.GPSInfo] = dict(place)
    return kept


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    try:
        write_preview(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    except (OSError, ValueError, SyntaxError) as error:
        sys.exit(f"no preview: {error}")
