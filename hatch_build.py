"""Has a wheel carry the examples, and the eBPF objects and extensions that can be compiled."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if fault := self._run("kernel/build.py"):
            self.app.display_warning(f"No eBPF programs: {fault}. NFQUEUE will be the only engine.")
        extensions = []
        for script in ("scripts/build-extensions", "scripts/compile-request-path"):
            built, warnings = self._run(script)
            extensions += built
            for warning in warnings:
                self.app.display_warning(warning)
        if version == "editable":
            return
        build_data["force_include"]["configs"] = "mpproxy/configs"
        if extensions:
            build_data["artifacts"] += map(str, extensions)
            build_data["pure_python"] = False
            build_data["infer_tag"] = True

    def _run(self, script: str) -> Any:
        return runpy.run_path(str(Path(self.root, script)))["build"]()
