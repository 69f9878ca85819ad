"""Phase-contrast cines as each vendor's DICOM. None of this shares code with the reader."""

import struct
from dataclasses import dataclass

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

PATIENT = {"PatientName": "Müllerson^Quirina", "PatientID": "ZX90817"}
AXIAL, SAGITTAL = (1, 0, 0, 0, 1, 0), (0, 1, 0, 0, 0, -1)


@dataclass
class Cine:
    """``magnitude`` and ``velocity`` (m/s) are ``(frame, y, x)``; lengths are in mm."""

    magnitude: np.ndarray
    velocity: np.ndarray
    venc: float = 1.5
    period: float = 0.8
    spacing: tuple = (2.0, 1.5)
    orientation: tuple = AXIAL
    position: tuple = (-30.0, -20.0, 12.0)

    @property
    def times(self):
        return 1e3 * self.period * np.arange(len(self.velocity)) / len(self.velocity)


def pulsing_pipe(frames=4, shape=(24, 32), noise=0.0, radius=5.0, seed=0):
    """A pipe in an elliptical body; with the lumen and the stroke volume in m³."""
    y, x = (grid - size // 2 for grid, size in zip(np.indices(shape), shape, strict=True))
    body = np.hypot(y / shape[0], x / shape[1]) < 0.45
    profile = np.maximum(0, 1 - (np.hypot(y + 1, x - 2) / radius) ** 2)
    wave = 0.4 + 0.7 * np.sin(2 * np.pi * np.arange(frames) / frames)
    velocity = wave[:, None, None] * profile
    level = 300.0 * body + 200 * (profile > 0)
    real, imaginary = np.random.default_rng(seed).normal(0, noise, (2, 2, frames, *shape))
    reference, encoded = level * np.exp([0 * velocity, 1j * np.pi * velocity / 1.5]) + real
    reference, encoded = reference + 1j * imaginary[0], encoded + 1j * imaginary[1]
    cine = Cine(abs(reference), np.angle(encoded * reference.conj()) * 1.5 / np.pi)
    return cine, profile > 0, 0.4 * profile.sum() * 3e-6 * cine.period


def item(**tags):
    dataset = Dataset()
    for keyword, value in tags.items():
        setattr(dataset, keyword, value)
    return dataset


def image_file(pixels, series, number, vendor, sop_class=uid.MRImageStorage, **tags):
    pixels = np.rint(pixels)
    is_signed = vendor.startswith("GE")
    file = item(SpecificCharacterSet="ISO_IR 100", **PATIENT)
    file.update(
        item(
            SOPClassUID=sop_class,
            SOPInstanceUID=uid.generate_uid(),
            StudyInstanceUID="1.2.3",
            SeriesInstanceUID=f"1.2.3.{series}",
            SeriesNumber=series,
            SeriesDescription="flow aorta",
            InstanceNumber=number,
            Modality="MR",
            Manufacturer=vendor,
            Rows=pixels.shape[-2],
            Columns=pixels.shape[-1],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16 if is_signed else 12,
            HighBit=15 if is_signed else 11,
            PixelRepresentation=int(is_signed),
            PixelData=(
                pixels.astype("<i2") if is_signed else pixels.clip(0, 4095).astype("<u2")
            ).tobytes(),
        )
    )
    file.update(item(**tags))
    return file


def classic(cine, images, series, vendor, **tags):
    return [
        image_file(
            pixels,
            series,
            number + 1,
            vendor,
            PixelSpacing=list(cine.spacing),
            ImageOrientationPatient=list(cine.orientation),
            ImagePositionPatient=list(cine.position),
            TriggerTime=round(time, 3),
            **tags,
        )
        for number, (pixels, time) in enumerate(zip(images, cine.times, strict=True))
    ]


def private(files, group, creator, element, vr, value):
    for file in files:
        file.private_block(group, creator, create=True).add_new(element, vr, value)


def csa_header(**entries):
    data = b"SV10\4\3\2\1" + struct.pack("<II", len(entries), 77)
    for name, value in entries.items():
        text = f"{value}\0".encode()
        data += struct.pack("<64si4siii", name.encode(), 1, b"SH", 22, 1, 77)
        data += (
            struct.pack("<4i", len(text), len(text), 77, len(text)) + text + bytes(-len(text) % 4)
        )
    return data


def siemens(cine, series=6, where="name", direction="through"):
    """The magnitude, the complex difference and the phase, as three series."""
    venc, timing = round(100 * cine.venc), {"NominalInterval": round(1e3 * cine.period)}
    files = classic(cine, cine.magnitude, series, "SIEMENS", ImageType=["ORIGINAL", "PRIMARY", "M"])
    angiogram = 1000 * abs(cine.velocity)
    files += classic(
        cine, angiogram, series + 1, "SIEMENS", ImageType=["DERIVED", "PRIMARY", "MAG"]
    )
    phases = classic(
        cine,
        2048 + 2048 * cine.velocity / cine.venc,
        series + 2,
        "SIEMENS",
        ImageType=["DERIVED", "PRIMARY", "P", "RETRO"],
        SequenceName=f"*fl2d1_v{venc}{direction.replace('through', 'in')}" * (where == "name"),
        RescaleSlope=2,
        RescaleIntercept=-4096,
        **timing,
    )
    label = f"v{venc}_{'inplane_' * (direction != 'through')}{direction}"
    if where == "tag":
        private(phases, 0x0051, "SIEMENS MR HEADER", 0x14, "SH", label)
    if where == "csa":
        header = csa_header(FlowVenc=venc, FlowEncodingDirectionString=label)
        private(phases, 0x0029, "SIEMENS CSA HEADER", 0x10, "OB", header)
    return files + phases


def philips(cine, series=301, axis=2):
    """One series with the anatomy, the angiogram and the velocity in cm/s."""
    venc, rate = 100 * cine.venc, round(60 / cine.period)

    def part(images, *kind, **tags):
        tags |= {"ImageType": ["ORIGINAL", "PRIMARY", *kind], "HeartRate": rate}
        return classic(cine, images, series, "Philips Medical Systems", **tags)

    files = part(1000 * abs(cine.velocity), "M_PCA", "M", "PCA")
    files += part(cine.magnitude / 2, "M_FFE", "M", "FFE", RescaleSlope=2, RescaleIntercept=0)
    scaling = {"RescaleSlope": round(2 * venc / 4095, 10), "RescaleIntercept": -venc}
    stored = 4095 * (1 + cine.velocity / cine.venc) / 2
    files += part(stored, "VELOCITY MAP", "P", "PCA", **scaling)
    private(files, 0x2001, "Philips Imaging DD 001", 0x1A, "FL", list(venc * np.eye(3)[axis]))
    return files


def ge(cine, series=4, weighted=False):
    """One series with the velocity in mm/s, or the phase times a scale times the magnitude."""
    scale = 15.0 if weighted else 1e3 * cine.venc / np.pi
    images = (
        scale * np.pi * cine.velocity / cine.venc * (np.rint(cine.magnitude) if weighted else 1)
    )
    tags = {"ImageType": ["ORIGINAL", "PRIMARY", "OTHER"], "HeartRate": round(60 / cine.period)}
    phases, magnitudes = (
        classic(cine, part, series, "GE MEDICAL SYSTEMS", **tags)
        for part in (images, cine.magnitude)
    )
    files = phases + magnitudes
    private(phases, 0x0043, "GEMS_PARM_01", 0x30, "SS", 5)
    private(magnitudes, 0x0043, "GEMS_PARM_01", 0x30, "SS", 2)
    private(files, 0x0043, "GEMS_PARM_01", 0x32, "SS", 26 if weighted else 24)
    private(files, 0x0019, "GEMS_ACQU_01", 0xCC, "SS", round(1e3 * cine.venc))
    private(files, 0x0019, "GEMS_ACQU_01", 0xE2, "DS", f"{scale:.4f}")
    return files


def enhanced(cine, series=9, direction=(0, 0, 1)):
    """One file of standard tags alone, with the frames of both kinds in a shuffled order."""
    venc, images, groups = 100 * cine.venc, [], []
    for number in np.random.default_rng(0).permutation(2 * len(cine.velocity)):
        frame, is_phase = divmod(number, 2)
        stored = 2048 + 2048 * cine.velocity[frame] / cine.venc
        images.append(stored if is_phase else cine.magnitude[frame])
        kind = item(
            FrameType=["ORIGINAL", "PRIMARY", "VELOCITY", "NONE"],
            ComplexImageComponent="PHASE" if is_phase else "MAGNITUDE",
        )
        timing = item(
            NominalCardiacTriggerDelayTime=cine.times[frame],
            RRIntervalTimeNominal=1e3 * cine.period,
        )
        group = item(
            MRImageFrameTypeSequence=[kind],
            CardiacSynchronizationSequence=[timing],
            PlanePositionSequence=[item(ImagePositionPatient=list(cine.position))],
        )
        if is_phase:
            group.MRVelocityEncodingSequence = [
                item(
                    VelocityEncodingDirection=list(map(float, direction)),
                    VelocityEncodingMinimumValue=-venc,
                    VelocityEncodingMaximumValue=venc,
                )
            ]
            group.RealWorldValueMappingSequence = [
                item(
                    RealWorldValueSlope=10 * venc / 2048,
                    RealWorldValueIntercept=-10 * venc,
                    MeasurementUnitsCodeSequence=[item(CodeValue="mm/s")],
                )
            ]
        groups.append(group)
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=list(cine.spacing))],
        PlaneOrientationSequence=[item(ImageOrientationPatient=list(cine.orientation))],
    )
    return [
        image_file(
            np.array(images),
            series,
            1,
            "Another vendor",
            uid.EnhancedMRImageStorage,
            ImageType=["ORIGINAL", "PRIMARY", "VELOCITY", "NONE"],
            ComplexImageComponent="MIXED",
            NumberOfFrames=len(images),
            SharedFunctionalGroupsSequence=[shared],
            PerFrameFunctionalGroupsSequence=groups,
        )
    ]


def siemens_xa(cine, series=5):
    """An enhanced file each for M, MAG and P. Only a private tag tells the first two apart."""
    files, venc = [], 100 * cine.venc
    phase = 2048 + 2048 * cine.velocity / cine.venc
    parts = {"MAG": 1000 * abs(cine.velocity), "M": cine.magnitude, "P": phase}
    for number, (letter, images) in enumerate(parts.items()):
        words = ["ORIGINAL", "PRIMARY", "VELOCITY" if letter == "P" else "T1", "NONE"]
        part = "PHASE" if letter == "P" else "MAGNITUDE"
        slope, intercept = (2, -4096) if letter == "P" else (1, 0)
        groups = []
        for frame, time in enumerate(cine.times, 1):
            group = item(
                MRImageFrameTypeSequence=[item(FrameType=words, ComplexImageComponent=part)],
                CardiacSynchronizationSequence=[item(NominalCardiacTriggerDelayTime=time)],
                FrameContentSequence=[
                    item(InStackPositionNumber=1, DimensionIndexValues=[1, 1, frame])
                ],
                PlanePositionSequence=[item(ImagePositionPatient=list(cine.position))],
                PlaneOrientationSequence=[item(ImageOrientationPatient=list(cine.orientation))],
                PixelMeasuresSequence=[item(PixelSpacing=list(cine.spacing), SliceThickness=6)],
                PixelValueTransformationSequence=[
                    item(RescaleSlope=slope, RescaleIntercept=intercept)
                ],
                MRVelocityEncodingSequence=[
                    item(VelocityEncodingDirection=[0.0, 0, 1], VelocityEncodingMaximumValue=venc)
                ][: letter == "P"],
            )
            own = item()
            own.add_new((0x21, 0x11), "LO", "SIEMENS MR SDI 02")
            own.add_new((0x21, 0x1175), "CS", ["ORIGINAL", "PRIMARY", letter])
            group.add_new((0x21, 0x11), "LO", "SIEMENS MR SDI 02")
            group.add_new((0x21, 0x11FE), "SQ", [own])
            groups.append(group)
        tags = {"ImageType": words, "MRAcquisitionType": "2D", "SoftwareVersions": "syngo MR XA30"}
        tags |= {"NumberOfFrames": len(images), "PerFrameFunctionalGroupsSequence": groups}
        tags |= {"CardiacRRIntervalSpecified": 1e3 * cine.period}
        kind = uid.EnhancedMRImageStorage
        files.append(image_file(images, series + number, 1, "Siemens Healthineers", kind, **tags))
    return files


def philips_release(cine, **frame_tags):
    """As `philips`, with the private sequence that software 2.5 and 5.3 add to classic files."""
    files = philips(cine)
    private(files, 0x2005, "Philips MR Imaging DD 001", 0x0E, "FL", 0.25)
    private(files, 0x2005, "Philips MR Imaging DD 005", 0x0F, "SQ", [item(**frame_tags)])
    return files


def save(folder, files, name="IM{:04}", implicit=False):
    """Under names whose order says nothing. Implicit VR leaves private tags without a type."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, file in zip(np.random.default_rng(1).permutation(len(files)), files, strict=True):
        file.file_meta = FileMetaDataset()
        syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        file.file_meta.TransferSyntaxUID = syntax
        file.save_as(folder / name.format(number), enforce_file_format=True)
    return folder
