"""Writes the angles in the snapshots that cirq-google ships, one file for each native gate.

python calibration/export.py                  every processor, into this folder
python calibration/export.py weber --format json --folder .
"""

import argparse
import pathlib

from cirq_google import engine

from cirq_fsimgrad.calibration import FSimCalibration, calibrated_gates


def main() -> None:
    known = engine.list_virtual_processors()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("processors", nargs="*", default=known, help=f"among {', '.join(known)}")
    parser.add_argument("--format", choices=["csv", "json"], default="csv")
    parser.add_argument("--folder", type=pathlib.Path, default=pathlib.Path(__file__).parent)
    parser.add_argument(
        "--all-z-phases", action="store_true", help="also those that the virtual machine drops"
    )
    args = parser.parse_args()
    if unknown := [name for name in args.processors if name not in known]:
        parser.error(f"no snapshot of {', '.join(unknown)}; choose among {', '.join(known)}")

    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.processors:
        for gate in calibrated_gates(engine.load_median_device_calibration(name)):
            calibration = FSimCalibration.from_processor(name, gate, all_z_phases=args.all_z_phases)
            path = args.folder / f"{name}_{gate}.{args.format}"
            calibration.save(path)
            print(f"{path.name}: {calibration}")


if __name__ == "__main__":
    main()
