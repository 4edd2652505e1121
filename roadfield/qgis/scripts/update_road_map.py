"""A QGIS Processing script that runs `roadfield update`, and adds its result to the project.

Add it in the Processing Toolbox with Scripts > Add Script to Toolbox. It runs in QGIS's own Python, which needs none of
Roadfield's libraries: Roadfield stays in its own environment, and is called as a program.
"""

import os
import queue
import shlex
import shutil
import signal
import subprocess
import threading
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, quote, urlencode

from qgis import core

_PROGRAM_SETTING = "roadfield/program"
# These point at QGIS's own Python, GDAL and PROJ, which would break Roadfield's.
_QGIS_VARIABLES = ("PYTHONHOME", "PYTHONPATH", "GDAL_DATA", "GDAL_DRIVER_PATH", "PROJ_DATA", "PROJ_LIB")
_WMS_NAMES = {"layers": "LAYERS", "styles": "STYLES", "format": "FORMAT", "crs": "CRS"}
# QGIS's own filter refuses a name with no extension.
_ANY_FILE = "All files (*)"
_POLL_SECONDS = 0.2


class UpdateRoadMap(core.QgsProcessingAlgorithm):  # type: ignore[misc]
    def createInstance(self) -> "UpdateRoadMap":
        return UpdateRoadMap()

    def name(self) -> str:
        return "roadfield_update"

    def displayName(self) -> str:
        return "Update a road map"

    def group(self) -> str:
        return "Roadfield"

    def groupId(self) -> str:
        return "roadfield"

    def shortHelpString(self) -> str:
        return (
            "Compares a road map with newer imagery, and lists the roads that were added, removed or moved. "
            "A run that was cancelled resumes if you give the same output folder."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        program = core.QgsSettings().value(_PROGRAM_SETTING) or shutil.which("roadfield")
        for parameter in (
            core.QgsProcessingParameterMultipleLayers("SCENES", "Imagery", core.QgsProcessing.TypeRaster),
            core.QgsProcessingParameterVectorLayer("MAP", "Outdated road map", [core.QgsProcessing.TypeVectorLine]),
            core.QgsProcessingParameterNumber(
                "ROAD_WIDTH", "Road width in metres", core.QgsProcessingParameterNumber.Double, optional=True
            ),
            core.QgsProcessingParameterFile("MODEL", "Saved model", optional=True, fileFilter=_ANY_FILE),
            core.QgsProcessingParameterString("OPTIONS", "Other options, as on the command line", optional=True),
            core.QgsProcessingParameterBoolean("OVERWRITE", "Replace an earlier run in the output folder", False),
            core.QgsProcessingParameterFile(
                "PROGRAM", "The roadfield program", defaultValue=program, fileFilter=_ANY_FILE
            ),
            core.QgsProcessingParameterFolderDestination("OUTPUT", "Output folder"),
        ):
            self.addParameter(parameter)
        self.addOutput(core.QgsProcessingOutputVectorLayer("ROADS", "Updated map"))
        self.addOutput(core.QgsProcessingOutputVectorLayer("CHANGES", "Changes"))
        self.addOutput(core.QgsProcessingOutputHtml("REPORT", "Report"))

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, str]:
        program = self.parameterAsFile(parameters, "PROGRAM", context)
        folder = Path(self.parameterAsString(parameters, "OUTPUT", context))
        scenes = [_address_of(layer) for layer in self.parameterAsLayerList(parameters, "SCENES", context)]
        command = [program, "update", *scenes, "--out", str(folder), "--verbose", "--quiet"]
        command += self._map_arguments(parameters, context, feedback)
        if width := self.parameterAsDouble(parameters, "ROAD_WIDTH", context):
            command += ["--road-width", str(width)]
        if model := self.parameterAsFile(parameters, "MODEL", context):
            command += ["--model", model]
        if self.parameterAsBoolean(parameters, "OVERWRITE", context):
            command.append("--overwrite")
        # A backslash belongs to a Windows path, and escapes nothing.
        command += shlex.split(self.parameterAsString(parameters, "OPTIONS", context).replace("\\", "/"))
        _run(command, feedback)
        core.QgsSettings().setValue(_PROGRAM_SETTING, program)

        outputs = {"OUTPUT": str(folder), "REPORT": str(folder / "report.html")}
        for output, layer in (("ROADS", "roads"), ("CHANGES", "changes")):
            outputs[output] = f"{folder / 'roads.gpkg'}|layername={layer}"
            details = core.QgsProcessingContext.LayerDetails(layer, context.project(), output)
            context.addLayerToLoadOnCompletion(outputs[output], details)
        return outputs

    def _map_arguments(self, parameters: dict[str, Any], context: Any, feedback: Any) -> list[str]:
        """Name the map's own file, so that its keys come through. Any other layer is first saved as it is shown."""
        layer = self.parameterAsVectorLayer(parameters, "MAP", context)
        source = core.QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
        if layer.providerType() == "ogr" and not (layer.subsetString() or layer.isModified() or source.get("layerId")):
            return ["--map", source["path"], *(["--layer", source["layerName"]] if source.get("layerName") else [])]
        saved = core.QgsProcessingUtils.convertToCompatibleFormat(layer, False, "MAP", [], "gpkg", context, feedback)
        return ["--map", saved]


def _address_of(layer: Any) -> str:
    """Return a raster layer as Roadfield names it. QGIS describes a service by parameters of its own."""
    if layer.providerType() != "wms":
        return str(layer.source())
    given = parse_qs(layer.source(), keep_blank_values=True)
    url = given["url"][0]
    if given.get("type") == ["xyz"]:
        return url
    is_tiled = "tileMatrixSet" in given
    names = {"layers": "LAYER", "styles": "STYLE", "tileMatrixSet": "TILEMATRIXSET"} if is_tiled else _WMS_NAMES
    asked = {name: ",".join(given[key]) for key, name in names.items() if key in given}
    for dimensions in given.get("tileDimensions", []):
        asked |= dict(each.split("=", 1) for each in dimensions.split(";") if "=" in each)
    return f"{'WMTS' if is_tiled else 'WMS'}:{url}{'&' if '?' in url else '?'}{urlencode(asked, quote_via=quote)}"


def _run(command: list[str], feedback: Any) -> None:
    """Run Roadfield with its messages in QGIS's log, and stop it if the user cancels."""
    environment = {name: value for name, value in os.environ.items() if name not in _QGIS_VARIABLES}
    try:
        process = subprocess.Popen(
            command,
            env=environment | {"PYTHONUTF8": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise core.QgsProcessingException(
            f"{command[0]} cannot be started: {error.strerror}. Choose the program roadfield in the bin or Scripts "
            "folder of the environment where you installed it."
        ) from None
    with process:
        last_line = _follow(process, feedback)
    if process.returncode:
        raise core.QgsProcessingException(last_line)


def _follow(process: "subprocess.Popen[str]", feedback: Any) -> str:
    """Pass on each line that `process` prints until it ends, and return the last. A thread reads, so Cancel is seen."""
    lines: queue.Queue[str] = queue.Queue()
    reader = threading.Thread(target=lambda: list(map(lines.put, process.stdout or [])), daemon=True)
    reader.start()
    last_line = ""
    while reader.is_alive() or not lines.empty():
        if feedback.isCanceled():
            # An interrupt lets Roadfield close its workers. Windows cannot send one to a single program.
            process.send_signal(signal.SIGTERM if os.name == "nt" else signal.SIGINT)
            process.wait()
            raise core.QgsProcessingException("Cancelled. Run it again with the same output folder to resume.")
        try:
            last_line = lines.get(timeout=_POLL_SECONDS).rstrip()
        except queue.Empty:
            continue
        feedback.pushConsoleInfo(last_line)
    return last_line
