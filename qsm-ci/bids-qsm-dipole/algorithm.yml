name: bids-qsm (xqsm)
slug: bids-qsm-dipole
stage: dipole
description: >
  The dipole inversion of bids-qsm: an octave U-Net after xQSM, which alternates with
  a data-consistency step. It was trained on simulations alone.
citation: null
doi: null
code_url: null
license: Apache-2.0
# Build it with TORCH=cpu, push it to a public registry, and give that name here.
image: bids-qsm:0.4.0
run: bash run.sh
