"""What QGIS needs to open a run: a project file, and a Processing script. Nothing here imports QGIS but that script."""
