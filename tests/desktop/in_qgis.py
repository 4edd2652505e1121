"""The part of check.py that runs in QGIS's own Python: in_qgis.py FOLDER SCRIPT PROGRAM."""

import os
import sys
import traceback
from pathlib import Path

from qgis import core, gui
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtWidgets import QCheckBox


def open_project(path):
    """Return the project, whose layers must all be valid."""
    project = core.QgsProject.instance()
    canvas = gui.QgsMapCanvas()
    canvas.setObjectName("theMapCanvas")
    assert project.read(str(path)), project.error()
    layers = project.layerTreeRoot().layerOrder()
    assert len(layers) == len(project.mapLayers())
    assert [layer.name() for layer in layers if not (layer.isValid() and layer.crs().isValid())] == []
    assert canvas.extent().contains(project.mapLayersByName("imagery")[0].extent().center())
    print(f"QGIS {core.Qgis.version()} opened the project: {', '.join(layer.name() for layer in layers)}")
    return project


def render(project, layers, path):
    settings = core.QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(project.crs())
    settings.setOutputSize(QSize(1000, 750))
    settings.setExtent(project.mapLayersByName("imagery")[0].extent())
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    assert [error.message for error in job.errors()] == []
    job.renderedImage().save(str(path))


def untick_the_removal(changes, picture):
    gui.QgsGui.editorWidgetRegistry().initEditors()
    changes.startEditing()
    form = gui.QgsAttributeForm(changes, next(changes.getFeatures("change = 'removed'")))
    form.grab().save(str(picture))
    box = form.findChild(QCheckBox, "accept")
    assert box.isChecked()
    box.click()
    assert form.save()
    assert changes.commitChanges(), changes.commitErrors()


def run_script(folder, script, program):
    sys.path.append(str(Path(core.QgsApplication.pkgDataPath(), "python/plugins")))
    import processing
    from processing.core.Processing import Processing
    from processing.script.ScriptUtils import loadAlgorithm

    Processing.initialize()
    algorithm = loadAlgorithm("update_road_map", script)
    algorithm.initAlgorithm()
    parameters = {
        "SCENES": [str(folder / "west.tif"), str(folder / "east.tif")],
        "MAP": str(folder / "old.gpkg"),
        "OPTIONS": f'--workers 0 --probability "{folder / "probability.tif"}"',
        "PROGRAM": program,
        "OUTPUT": str(folder / "processed"),
    }
    outputs = processing.run(algorithm, parameters)
    assert "Lane" in {str(row["name"]) for row in core.QgsVectorLayer(outputs["CHANGES"]).getFeatures()}

    filtered = core.QgsVectorLayer(parameters["MAP"])
    filtered.setSubsetString("name <> 'Lane'")
    outputs = processing.run(algorithm, parameters | {"MAP": filtered, "OUTPUT": str(folder / "filtered")})
    assert "Lane" not in {str(row["name"]) for row in core.QgsVectorLayer(outputs["CHANGES"]).getFeatures()}

    address_of = type(algorithm).processAlgorithm.__globals__["_address_of"]
    source = core.QgsDataSourceUri()
    source.setParam("type", "xyz")
    source.setParam("url", template := "http://127.0.0.1:9/{z}/{x}/{y}.png?key=a&b=c")
    assert address_of(core.QgsRasterLayer(bytes(source.encodedUri()).decode(), "tiles", "wms")) == template

    message = ""
    try:
        processing.run(algorithm, parameters)
    except core.QgsProcessingException as error:
        message = str(error)
    assert "holds a finished run" in message, message
    print("The Processing script ran on a file and on a filtered layer, and passed on Roadfield's error")


def main(folder, script, program):
    project = open_project(folder / "out/roadfield.qgs")
    render(project, project.layerTreeRoot().checkedLayers(), folder / "project.png")
    for name in ("imagery", "probability"):
        render(project, project.mapLayersByName(name), folder / f"{name}.png")
    untick_the_removal(project.mapLayersByName("changes")[0], folder / "form.png")
    run_script(folder, script, program)


if __name__ == "__main__":
    application = core.QgsApplication([], True)
    application.initQgis()
    status = 0
    try:
        main(Path(sys.argv[1]), *sys.argv[2:])
    except Exception:
        traceback.print_exc()
        status = 1
    sys.stdout.flush()
    # QGIS can crash while Python takes its objects apart. This also leaves the GeoPackage open, as a user's QGIS would.
    os._exit(status)
