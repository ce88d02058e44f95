"""python -m benchmarks [runtime] [chips] [jobs] [training] [identify] [startup] [logs] [loop]"""

import importlib
import os
import platform
import sys
import warnings

warnings.simplefilter("ignore")
print(
    f"{platform.platform(terse=True)}, {os.cpu_count()} cores, Python {platform.python_version()}"
)
PARTS = ("runtime", "chips", "jobs", "training", "identify", "startup", "logs", "loop")
for name in sys.argv[1:] or PARTS:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n{module.__doc__}")
    module.main()
