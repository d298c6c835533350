"""Print the lowest version of each requirement in pyproject.toml, as constraints for pip."""

import re
import tomllib
from itertools import chain
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
users = (needs for extra, needs in project["optional-dependencies"].items() if extra not in ("dev", "bench"))
for requirement in chain(project["dependencies"], *users):
    name, version = re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
# Later releases need NumPy 2, and do not tell pip.
print("pyarrow<18")
