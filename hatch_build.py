"""Has a wheel carry the examples, and the eBPF objects where they can be compiled."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":
            build_data["force_include"]["configs"] = "mpproxy/configs"
        if fault := runpy.run_path(str(Path(self.root, "kernel", "build.py")))["build"]():
            self.app.display_warning(f"No eBPF programs: {fault}. NFQUEUE will be the only engine.")
