"""Print THIRD-PARTY-NOTICES: the licences of the crates that are linked into a wheel.

`make lint` checks that the file is current. After a change of crates:
python rust/notices.py > THIRD-PARTY-NOTICES
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

TARGET = "x86_64-unknown-linux-gnu"
#: How a crate that ships no licence file states its licence at the top of its source.
MIT_HEADER = re.compile(r"// SPDX-License-Identifier: MIT\r?\n// (Copyright .*\S)")
HEAD = """\
The compiled part of motes contains the Rust crates named below. Each text is that crate's own.
Where a crate offers a choice of licences, motes uses it under the MIT licence.
"""


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked"]
    return subprocess.check_output(command, cwd=Path(__file__).parent, encoding="utf-8")


def linked_crates() -> dict[str, Path]:
    """Each crate's folder, by name. Macros and build scripts leave none of their own code."""
    tree = cargo(
        "tree", "--workspace", "--edges=normal,no-proc-macro", "--prefix=none", f"--target={TARGET}"
    )
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    metadata = json.loads(cargo("metadata", "--format-version=1", f"--filter-platform={TARGET}"))
    return {
        crate["name"]: Path(crate["manifest_path"]).parent
        for crate in metadata["packages"]
        if crate["source"] and (crate["name"], f"v{crate['version']}") in linked
    }


def licence_texts(folder: Path) -> list[str]:
    files = {file.name: file for kind in ("LICENSE*", "NOTICE*") for file in folder.glob(kind)}
    if "LICENSE-MIT" in files:
        files.pop("LICENSE-APACHE", None)
    if not files and (header := MIT_HEADER.match((folder / "src/lib.rs").read_text("utf-8"))):
        terms = (Path(__file__).parents[1] / "LICENSE").read_text("utf-8")
        return [f"{header[1]}\n\n{terms[terms.index('Permission is') :].strip()}"]
    if not files:
        sys.exit(f"{folder.name} has no licence file")
    return [files[name].read_text("utf-8").strip() for name in sorted(files)]


if __name__ == "__main__":
    crates: dict[str, list[str]] = defaultdict(list)
    for name, folder in sorted(linked_crates().items()):
        for text in licence_texts(folder):
            crates[text].append(name)
    print(HEAD)
    print(
        *(f"==== {', '.join(names)} ====\n\n{text}" for text, names in crates.items()), sep="\n\n"
    )
