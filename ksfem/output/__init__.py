"""The output folder: result.json, checkpoints, ParaView and cube files, plots and the log."""
