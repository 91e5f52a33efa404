"""These formats are not read. Each is known by its first bytes, so that the error can say how to convert it."""

from pathlib import Path

MAGICK = "convert it to PNG or TIFF, as with ImageMagick's `magick FILE out.tif`"
MICROSCOPE = "export a TIFF, as with Fiji or Bio-Formats' `bfconvert FILE out.tif`"
DEVELOP = "develop it to a TIFF, as with `dcraw -T -6 FILE`; `dcraw -T -4 -d FILE` keeps the mosaic, for --bayer"
RAW = ("a camera's raw file", DEVELOP)
FORMATS: tuple[tuple[int, tuple[bytes, ...], str, str], ...] = (
    (128, (b"DICM",), "a DICOM file", "convert it to PNG, as with DCMTK's `dcmj2pnm +on2 FILE out.png`, or save "
     "pydicom's `dcmread(FILE).pixel_array` as .npy"),
    (344, (b"n+1\0", b"ni1\0"), "a NIfTI volume", "save a slice as .npy, as with nibabel"),
    (208, (b"MAP ",), "an MRC file", "save a slice as .npy, as with mrcfile"),
    (0, (b"SIMPLE  =",), "a FITS file", "save its data as .npy, as with Astropy, scaled to [0, 1]"),
    (0, (b"\x89HDF", b"MATLAB"), "an HDF5 or MATLAB file", "save the image in it as .npy, as with h5py or SciPy"),
    (0, (b"ZISRAWFILE", b"\xda\xce\xbe\x0a"), "a microscope's CZI or ND2 file", MICROSCOPE),
    (0, (b"FUJIFILMCCD-RAW", b"IIRO", b"IIU\0"), *RAW),
    (4, (b"ftypcrx ",), *RAW),
    (4, (b"ftypavif", b"ftypavis"), "an AVIF image", MAGICK),
    (4, (b"ftyphei", b"ftyphev", b"ftypmif1"), "a HEIC image", MAGICK),
    (4, (b"jP  ",), "a JPEG 2000 image", MAGICK),
    (4, (b"JXL ",), "a JPEG XL image", MAGICK),
    (0, (b"\xff\x0a",), "a JPEG XL image", MAGICK),
    (0, (b"GIF87a", b"GIF89a"), "a GIF image", MAGICK),
    (0, (b"8BPS",), "a Photoshop file", MAGICK),
    (0, (b"v/1\x01",), "an OpenEXR image", MAGICK),
    (0, (b"P5\n", b"P6\n", b"P5 ", b"P6 "), "a Netpbm image", MAGICK),
    (0, (b"%PDF",), "a PDF document", "extract its images, as with Poppler's `pdfimages -png FILE out`"),
)  # fmt: skip


def foreign_format(path: Path) -> str | None:
    """Return the end of a sentence about the file, if it is of a known format that is not read."""
    with path.open("rb") as file:
        head = file.read(352)
    for start, signatures, name, remedy in FORMATS:
        if head[start:].startswith(signatures):
            return refusal(name, remedy)
    # A DICOM file may lack its preamble.
    return refusal(*FORMATS[0][2:]) if path.suffix.lower() in (".dcm", ".dicom") else None


def refusal(name: str, remedy: str) -> str:
    return f"is {name}, which torchsfp does not read: {remedy}"
