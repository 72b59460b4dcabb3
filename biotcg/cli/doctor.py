"""`biotcg doctor`."""

import argparse
import sys

from biotcg.install import report


def run(arguments: argparse.Namespace) -> int:
    found = {"environment": sys.prefix} | report.versions()
    for name, version in found.items():
        print(f"{name:{max(map(len, found))}}  {version or 'missing'}")
    remarks, faults = report.remarks(), report.faults()
    if report.version("mpi4py"):
        usable, finding = report.launcher()
        (remarks if usable else faults).append(finding)
    for remark in remarks:
        print(f"note: {remark}")
    for fault in faults:
        print(f"fault: {fault}")
    if not faults:
        print("The stack works: it compiled its kernels and solved a small problem with MUMPS.")
    return 1 if faults else 0
