"""The names of the files and folders in a run's directory."""

import re

CHECKPOINT, FRAMES, PROFILES, RECEIVERS = "checkpoint.h5", "fields", "profiles", "receivers"
SECTIONS, INTERFACES = "sections", "interfaces"
INTERFACE_COLLECTION = "interfaces.pvd"
"""It lists the frames of the interfaces, which lie in their folder beside their tables."""
OLD_CHECKPOINT = "checkpoint.npz"
"""The file of formats 1 and 2. Users' scripts know that name, so it stays as a link."""
RESPONSE, SWEEP = "response.csv", "sweep.json"
TABLES = ("probes.csv", "energy.csv")
COLLECTION, SUMMARY, FILE_LIST = "fields.pvd", "summary.json", "biotcg-files"
REPORT, FIT, PICTURES, STILLS = "report.html", "fit.json", "pictures", "stills"
SAFETY, MECHANISM = "safety.json", "mechanism"
"""The latter is the stem of a picture, and of its frame among the stills."""
ERRORS, ERROR_MAP, ADAPTED = "errors.csv", "error-map.csv", "adapted"
"""The estimated errors by time and by cell, and the folder of the case that meets a tolerance."""
REGION = "region"
"""The array of a frame that numbers each cell's region."""
FRAME_NAME = re.compile(r"step(\d+)(-\d+)?\.p?vtu")


def profile_table(name: str) -> str:
    """The name of any other table than a profile's begins with its folder."""
    return f"{name}.csv" if "/" in name else f"{PROFILES}/{name}.csv"
