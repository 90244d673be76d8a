"""What the Flex Template's launcher runs: `icp run`, with the flags that Dataflow adds."""

import argparse
import sys

from icp_transforms.cli.main import main as icp


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--config", required=True)
    args, beam_args = parser.parse_known_args(argv)
    return icp(["run", args.config, "--", *beam_args])


if __name__ == "__main__":
    sys.exit(main())
