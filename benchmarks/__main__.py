"""python -m benchmarks [runtime] [chips] [training] [identify] [startup] [logs] [loop]"""

import importlib
import os
import platform
import sys
import warnings

warnings.simplefilter("ignore")
print(
    f"{platform.platform(terse=True)}, {os.cpu_count()} cores, Python {platform.python_version()}"
)
for name in sys.argv[1:] or ("runtime", "chips", "training", "identify", "startup", "logs", "loop"):
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n{module.__doc__}")
    module.main()
