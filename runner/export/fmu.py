"""Packs a `Controller` as an FMI 2.0 co-simulation unit: its C sources, their description, and a binary."""

import hashlib
import io
import os
import shlex
import shutil
import subprocess
import sys
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from dpblocks.runner.export.c_code import c_files, identifier
from dpblocks.runner.export.controller import Controller

ENTRY = "fmi2.c"  # the one file to compile, which includes the others
PLATFORMS = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}


def fmu(controller: Controller, stem: str, notes: list[str]) -> bytes:
    """The archive. A note says so if it has no binary."""
    name, (source, header) = identifier(stem), c_files(controller, "controller")
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256((source + header).encode()).digest()[:16])}}}"
    sources = {
        ENTRY: Path(__file__).with_name(ENTRY).read_text(encoding="utf-8"),
        "controller.c": source,
        "controller.h": header,
        "unit.h": f'#define GUID "{guid}"\n#define SAMPLE_TIME {float(controller.diagram.sample_time)!r}\n',
    }
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _description(controller, name, guid))
        for file, text in sources.items():
            archive.writestr(f"sources/{file}", text)
        if binary := _compiled(sources, notes):
            system, suffix = PLATFORMS.get(sys.platform, ("linux", "so"))
            archive.writestr(f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{name}.{suffix}", binary)
    return packed.getvalue()


def _description(controller: Controller, name: str, guid: str) -> bytes:
    diagram, inputs = controller.diagram, len(controller.inputs)
    unit = f" Time is in {diagram.time_unit}." if diagram.time_unit else ""
    about = f"What follows the privacy noise in a dpblocks design. It draws no noise.{unit}"
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid, description=about)
    root.set("generationTool", "dpblocks")
    simulation = SubElement(root, "CoSimulation", modelIdentifier=name)
    simulation.attrib |= dict.fromkeys(
        ("canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions"), "true"
    )
    SubElement(SubElement(simulation, "SourceFiles"), "File", name=ENTRY)
    experiment = SubElement(
        root, "DefaultExperiment", startTime="0", stepSize=repr(float(diagram.sample_time))
    )
    steps = 100 if controller.horizon is None else controller.horizon + 1
    experiment.set("stopTime", repr(float(steps * diagram.sample_time)))
    variables, taken = SubElement(root, "ModelVariables"), set[str]()
    for index, label in enumerate([*controller.inputs, *controller.outputs]):
        while label in taken:  # a noisy signal may itself be the control
            label += "'"
        taken.add(label)
        variable = SubElement(variables, "ScalarVariable", name=label, valueReference=str(index))
        variable.set("causality", "input" if index < inputs else "output")
        SubElement(variable, "Real", {"start": "0"} if index < inputs else {})
    structure = SubElement(root, "ModelStructure")
    for kind in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, kind)
        for index in range(inputs, len(taken)):
            SubElement(unknowns, "Unknown", index=str(index + 1))
    indent(root)
    found: bytes = tostring(root, encoding="UTF-8", xml_declaration=True)
    return found


def _compiled(sources: Mapping[str, str], notes: list[str]) -> bytes | None:
    candidates = [os.environ["CC"]] if os.environ.get("CC", "").strip() else ["cc", "gcc", "clang"]
    commands = (shlex.split(one, posix=os.name != "nt") for one in candidates)
    compiler, reason = (
        next((one for one in commands if shutil.which(one[0])), None),
        "no C compiler was found",
    )
    if compiler:
        with TemporaryDirectory() as folder:
            for file, text in sources.items():
                Path(folder, file).write_text(text, encoding="utf-8")
            command = [*compiler, "-std=c99", "-O1", "-shared", "-fPIC", "-o", "unit.bin", ENTRY]
            if not subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode:
                return Path(folder, "unit.bin").read_bytes()
        reason = f"{compiler[0]} could not compile them"
    notes.append(
        f"The FMU holds only its sources, because {reason}. Set CC to a compiler, or let the importer build them."
    )
    return None
