name: bids-qsm (iqsm)
slug: bids-qsm
stage: end-to-end
# Unless it is named here, the runner takes the magnitude as optional.
inputs: [phase, magnitude, mask, params]
description: >
  The default method of bids-qsm: a network after iQFM and iQSM, echo by echo, with a
  magnitude-weighted fit and a data-consistency step. It was trained on simulations alone.
citation: null
doi: null
code_url: null
license: Apache-2.0
# Build it with TORCH=cpu, push it to a public registry, and give that name here.
image: bids-qsm:0.4.0
run: bash run.sh
