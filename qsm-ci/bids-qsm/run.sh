#!/usr/bin/env bash
set -euo pipefail
python "$(dirname "$0")/recon.py" "${1:-/input}" "${2:-/output}"
