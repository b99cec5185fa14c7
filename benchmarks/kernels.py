"""What the exact method's kernels are compiled to, and what they allocate.

It compiles them afresh, because numba cannot show cached code.
"""

import inspect
import os
import re
import tempfile

from measuring import show

# An arithmetic instruction on packed doubles, on x86-64 or on 64-bit Arm.
_PACKED = re.compile(
    r"^\s*(v?(add|sub|mul|div|fn?m(add|sub)\d+)pd\s|f(add|sub|mul|div|ml[as]).*\.2d)"
)
_SCALAR = re.compile(r"^\s*(v?(add|sub|mul|div|fn?m(add|sub)\d+)sd\s|f(add|sub|mul|div|madd)\s+d)")


def main() -> None:
    """Count allocations by numba's memory manager, and instructions in the assembly."""
    from numba.core.runtime import rtsys

    from popdesign import PureBirth, fisher_information
    from popdesign.engine.information.pure_birth.tree import pruned

    def allocations(rtol: float) -> int:
        before = rtsys.get_allocation_stats().alloc
        fisher_information(PureBirth(3), [0.25, 0.5, 0.75, 1], p=0.5, rtol=rtol, gradient=True)
        return int(rtsys.get_allocation_stats().alloc - before)

    fisher_information(PureBirth(1), [1], p=0.5)
    show("allocations in a small tree, and in a large", f"{allocations(0.1)}, {allocations(1e-11)}")
    # Only an entry point has machine code. The wrapper that Python calls it through is left out.
    assembly = "".join(
        inspect.getclosurevars(pruned._sum_rows).nonlocals["compiled"].inspect_asm().values()
    )
    functions = re.findall(
        r"^(_ZN9popdesign\w+):$(.*?)^\.Lfunc_end", assembly, re.MULTILINE | re.DOTALL
    )
    code = "".join(body for name, body in functions if "_sum_rows" not in name)
    packed, scalar = (sum(map(bool, map(x.match, code.splitlines()))) for x in (_PACKED, _SCALAR))
    widest = next((name for name in ("zmm", "ymm", "xmm") if name in code), "v")
    calls = len(re.findall(r"NRT_(MemInfo|incref|decref)", code))
    figures = f"{packed} packed ({widest}), {scalar} scalar; {calls} calls to the memory manager"
    show("a pruned traversal: arithmetic instructions", figures)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"NUMBA_CACHE_DIR": cache, "NUMBA_NRT_STATS": "1"}
        main()
