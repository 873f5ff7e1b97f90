"""Run the README's first example on an installed copy, outside the checkout.

With no argument the copy comes from a freshly built wheel; otherwise from the given pip
requirement, such as git+file:///path/to/checkout.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def python(*arguments, cwd):
    subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, check=True)


def main():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        if len(sys.argv) > 1:
            source = sys.argv[1]
        else:
            python("-m", "build", "--quiet", "--outdir", folder / "dist", ROOT, cwd=folder)
            (source,) = (folder / "dist").glob("*.whl")
        python("-m", "pip", "install", "-q", "--no-deps", "--target", "site", source, cwd=folder)
        if not (folder / "site" / "torch_saa" / "py.typed").exists():
            sys.exit("The installed package lacks py.typed.")
        # The working directory comes first on the path, ahead of the editable install.
        origin = f"import torch_saa; assert torch_saa.__file__.startswith({str(folder)!r})"
        python("-c", f"{origin}\n{example}", cwd=folder / "site")


if __name__ == "__main__":
    main()
