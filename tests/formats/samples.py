"""A small file of each format, written from its description, and ways to damage one."""

import re
import struct
import zlib

import cv2
import imagecodecs
import numpy as np
from hypothesis import strategies as st

_POSE = "1,0,0\n0,-1,0\n0,0,-1\n"
_PINHOLE = (
    "None\nNone\n# Image Size: (n_row,n_col)\n48,64\n"
    "1000.5,0.0,31.5\n0.0,1000.5,23.5\n0.0,0.0,1.0\n"
    f"0.25,0.0,0.001,0.0,0.0\n3.14159,0,0\n{_POSE}{_POSE}0.5,0.0,100.0\n-0.5,0.0,100.0\n"
)
_TSAI = "1.5 0.5 100.0\n0.0 3.14159 3.14159\n1000.0\n1.5 -2.5\n" + "0.001 0.0 1e-6 0.0 0.0\n" * 3
_A = {(0, 0): 31.5, (0, 1): 23.5, (1, 0): 10.25, (2, 1): -10.5, (16, 0): 0.125}

TEXTS = {
    "pinhole.txt": f"# Camera Model\nPINHOLE\n{_PINHOLE}",
    "plate.txt": f"PINPLATE\n{_PINHOLE}0,0,20\n0,0,-1\n1.33,1.49,1.0\n12.7\n1e-8\n1000\n0.3\n",
    "poly.txt": "POLYNOMIAL\nNone\n48,64\nREF_Z,1,5\n2\n"
    "31.5,0,0,0\n10.5,1,0,0\n2.5,0,1,2\n7.5,0,0,0\n",
    "cam.ori": "5.5 1.5 100.0\n0.01 0.05 0.1\n\n1 0 0\n0 1 0\n0 0 1\n\n"
    "0.01 0.02\n10.5\n\n0 0 20.5\n",
    "cam.addpar": "0.01 0.0 0.0 0.002 0.001 1.0 0.001\n",
    "ptv.par": "2\nimg/cam1.1\ncal/cam1\nimg/cam2.1\ncal/cam2\n1\n0\n1\n64\n48\n"
    "0.01\n0.01\n0\n1\n1.49\n1.33\n5.5\n",
    "tsai": f"Tsai model camera\ncam1\n64 48\n{_TSAI}",
    "legacy": f"cam1\n{_TSAI}",
    "zolof": "extendedZolof model camera\ncam1\nO 0 1.5\n"
    + "".join(f"A {i} {j} \t {_A.get((i, j), 0.0)}\n" for i in range(19) for j in (0, 1))
    + "B 0 0 0.5\n",
    "soloff_c0x.txt": "31.5\n10.25\n" + "0.0\n" * 16 + "0.125\n",
    "soloff_c0y.txt": "23.5\n0.0\n-10.5\n" + "0.0\n" * 16,
    "cv.yml": "%YAML:1.0\n---\nimage_width: 64\nimage_height: 48\nK: !!opencv-matrix\n  rows: 3\n"
    "  cols: 3\n  dt: d\n  data: [1000., 0., 31.5, 0., 1000., 23.5, 0., 0., 1.]\n"
    "D: [0.1, 0., 0., 0.]\nrvec: [3.1, 0., 0.]\nT: [0., 0., 1.e+02]\n",
    "cv.json": '{"K": [[1000, 0, 31.5], [0, 1000, 23.5], [0, 0, 1]], "rvec": [3.1, 0, 0],\n'
    '"T": {"rows": 3, "cols": 1, "data": [0, 0, 100.]}}\n',
    "cv.xml": '<?xml version="1.0"?>\n<opencv_storage>\n'
    "<K><data>1000 0 31.5 0 1000 23.5 0 0 1</data></K>\n"
    "<rvec>3.1 0 0</rvec>\n<T>0 0 100</T>\n</opencv_storage>\n",
}
COMPANIONS = {"cam.addpar": "cam.ori", "ptv.par": "cam.ori"}
"""Files that are read along with another."""


def write_texts(folder):
    for name, text in TEXTS.items():
        (folder / name).write_text(text, encoding="utf-8")


def packed(pixels, bits):
    """Pack high bit first, bit by bit."""
    return np.packbits(pixels.reshape(-1, 1) >> np.arange(bits)[::-1] & 1).tobytes()


def b16(image):
    height, width = image.shape
    header = struct.pack("<4s4I", b"PCO-", 128 + image.nbytes, 128, width, height)
    return header.ljust(128, b"\0") + image.astype("<u2").tobytes()


def cine(frames, bits=16, seconds=None, flips=(0, 0), turn=0):
    count, height, width = frames.shape
    packing = {10: 256, 12: 1024}.get(bits, 0)
    data = [
        packed(f, bits) if packing else f[::-1].astype(f"<u{bits // 8}").tobytes() for f in frames
    ]
    tags = b""
    if seconds is not None:  # a bare set-up, a block of another kind, and the times
        ticks = [(1_700_000_000 << 32) + round(each * 2**32) for each in seconds]
        tags = struct.pack("<140x2sH612xII120xi", b"ST", 888, *flips, turn)
        tags += struct.pack("<IH6x", 12, 1003)
        tags += struct.pack(f"<IH2x{count}Q", 8 + 8 * count, 1002, *ticks)
    index = 84 + len(tags)
    head = struct.pack("<2sHHHiIiIIII8x", b"CI", 44, 0, 1, 0, count, 0, count, 44, 84, index)
    head += struct.pack("<IiiHHI20x", 40, width, height, 1, 8 if bits == 8 else 16, packing) + tags
    head += struct.pack(f"<{count}q", *(index + 8 * count + (8 + len(data[0])) * np.arange(count)))
    return head + b"".join(struct.pack("<II", 8, len(each)) + each for each in data)


def im7(frames, packing=0):
    count, height, width = frames.shape
    data = frames.astype("<u2").tobytes()
    if packing == 1:
        data = bytes([1, 1, 0]) + imx(frames.ravel().tolist())
    elif packing == 2:
        data = struct.pack("<i", len(zlib.compress(data))) + zlib.compress(data)
    elif packing == 20:
        data = struct.pack("<q", len(block := imagecodecs.lz4_encode(data))) + block
    elif packing == 3:
        rows, fours = frames.reshape(-1, width).astype("<u2"), width // 4 * 4
        bits = rows[:, :fours, None] >> np.arange(12) & 1
        twelves = np.packbits(bits.reshape(len(rows), -1), axis=1, bitorder="little")
        data = np.hstack([twelves, rows[:, fours:].copy().view("u1")]).tobytes()
    return struct.pack("<4h4i", 0, packing, -4, 0, width, height, 1, count).ljust(256, b"\0") + data


def davis_set(path, streams, coding="raw-16-bit", compression="", transformers=(), scale=None):
    """Write streams of [buffer, frame, row, column]. Transformers and the scale are frame 0's."""
    (folder := path.with_suffix("")).mkdir(parents=True)
    empty = ("Groups", "Time", "Comments", "SourceSet", "ViewCallback", "LoadCallback")
    keys = {"Type": 4352, "Start": 1, "Inc": 1, "Identifier": '"StreamSet"'}
    lines = (f"Set{key} = {value};\n" for key, value in (keys | dict.fromkeys(empty, '""')).items())
    path.write_text(f"// set file <{path.name}> created by DaVis\n\n#GROUP Sets\n{''.join(lines)}")
    bits, nodes, first = int(re.search(r"\d+", coding)[0]), [], 0
    purpose = (
        '<ContentPurpose IsAssociatedToFrames="true" IsAssociatedToEntireImage="false" '
        'IsAssociatedToAllImages="false" StartFrame="{}" EndFrame="{}"/>'
    )
    reader = (
        '<ReaderInfo Name="{}" Type="Core.Set.Recording.{}" FilePrefix="{}" FormatDescription="x">'
        "{}</ReaderInfo>"
    )
    compress = {
        "": bytes,
        "Zlib": zlib.compress,
        "LZ4": imagecodecs.lz4_encode,
        "IMX": lambda data: imx(np.frombuffer(data, "<u2").tolist()),
    }[compression]
    for number, stream in enumerate(streams):
        _, span, height, width = stream.shape
        index = struct.pack("<6i32s", 1, 0, span, width, height, 16, compression.encode())
        index, data = index.ljust(1024, b"\0"), b""
        for image in stream.reshape(-1, height * width, 1):
            low_first = np.packbits(image >> np.arange(bits) & 1, bitorder="little").tobytes()
            entry = compress(packed(image, bits) if coding.endswith("msb") else low_first)
            index, data = index + struct.pack("<Iqq", 1, len(data), len(entry)), data + entry
        (folder / f"Frame{number}-0.ims").write_bytes(index)
        (folder / f"Frame{number}-1.ims").write_bytes(data)
        decoder = f"<FrameDecoder><id>{coding}</id></FrameDecoder>"
        (folder / f"Frame{number}-decoder.xml").write_text(decoder)
        own, first = purpose.format(first, first + span - 1), first + span
        nodes.append(reader.format("Images_16bit_8Bit", "FrameReader", f"Frame{number}", own))
    own = purpose.format(0, 0)
    step = '<Transformer ID="{}" Label="L" FilePrefix="T" MinDaVisVersion="10.2.0">{}</Transformer>'
    nodes += [step.format(name, own) for name in transformers]
    if scale:
        nodes.append(reader.format("ScaleReaderV1", "ScaleReader", "Scale0", own))
        intensity = '<ScaleI Factor="{}" Offset="{}" Unit="counts" Description=""/>'.format(*scale)
        (folder / "Scale0.scales").write_text(
            f"<ScalesList><Scales>{intensity}</Scales></ScalesList>"
        )
    versions = "<Version>2</Version><MinDavisVersion>10.2.0</MinDavisVersion>"
    (folder / "StreamSet.xml").write_text(f"<StreamCfg>{versions}{''.join(nodes)}</StreamCfg>")


def imx(values):
    """Encode with every kind of code: half bytes, bytes, single words and runs of them."""
    stream, last = b"", 0
    while values:
        steps = np.diff([last, *values[:3]]).tolist()
        if len(steps) == 3 and max(map(abs, steps)) < 8:
            a, b, c = (step & 15 for step in steps)
            code, used = bytes([0x81, a << 4 | b, c << 4 | 8]), 3
        elif abs(steps[0]) < 127:
            code, used = struct.pack("b", steps[0]), 1
        elif len(steps) > 1 and abs(steps[1]) > 126:
            code, used = struct.pack("<BB2H", 0x7F, 2, *values[:2]), 2
        else:
            code, used = struct.pack("<BH", 0x80, values[0]), 1
        stream, last, values = stream + code, values[used - 1], values[used:]
    return stream


def film(path, frames, codec, rate=500):
    depth = cv2.CV_16U if frames.dtype == np.uint16 else cv2.CV_8U
    options = [cv2.VIDEOWRITER_PROP_IS_COLOR, 0, cv2.VIDEOWRITER_PROP_DEPTH, depth]
    kind, size = cv2.VideoWriter_fourcc(*codec), frames.shape[:0:-1]
    writer = cv2.VideoWriter(str(path), cv2.CAP_FFMPEG, kind, rate, size, options)
    for frame in frames:
        writer.write(frame)
    writer.release()
    return path


def cihx(count, height, width, bits):
    resolution = f"<resolution><width>{width}</width><height>{height}</height></resolution>"
    return (
        b"\x01\0CIHX\xff"
        + (
            f"<cih><imageDataInfo>{resolution}<colorInfo><bit>{bits}</bit></colorInfo></imageDataInfo>"
            f"<frameInfo><totalFrame>{count}</totalFrame></frameInfo></cih>"
        ).encode()
    )


_SLIPS = [
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"1e300",
    b"nan",
    b"9" * 30,
    b"\n",
    b",",
    b";",
    b'"',
    b"[",
    b"<",
]
_SLIPS += [
    b"\xff\xff\xff\x7f",
    b"\xff\xff\xff\xff",
    b"\0\0\0\0",
    b"\\",
    b"#",
    b": ",
    b"*",
    b"{}",
    b"[]",
]


@st.composite
def damaged(draw, content):
    """The content with a few stretches overwritten, replaced or cut off."""
    random = draw(st.randoms(use_true_random=True))
    for _ in range(random.randint(1, 3)):
        at = random.randint(0, len(content) if random.random() < 0.7 else min(len(content), 64))
        slip = random.choice([*_SLIPS, random.randbytes(random.randint(1, 6))])
        removed = random.choice([0, 1, 5, len(slip), len(slip), len(slip), 30, len(content)])
        content = content[:at] + slip + content[at + removed :]
    return content
