"""`biotcg doctor`."""

import argparse
import sys

from biotcg.install import report


def run(arguments: argparse.Namespace) -> int:
    print(f"{'environment':16}{sys.prefix}")
    for name, version in report.versions().items():
        print(f"{name:16}{version or 'missing'}")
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
