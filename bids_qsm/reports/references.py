"""The papers that a methods paragraph can cite, by first author and year."""

REFERENCES = {
    "Benjamini 1995": (
        "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and"
        " powerful approach to multiple testing. J R Stat Soc B 57:289-300."
    ),
    "Bell 2002": (
        "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with"
        " multi-stage samples. Surv Methodol 28:169-181."
    ),
    "Pustejovsky 2018": (
        "Pustejovsky JE, Tipton E (2018). Small-sample methods for cluster-robust variance"
        " estimation and hypothesis testing in fixed effects models. J Bus Econ Stat 36:672-683."
    ),
    "Bullmore 1999": (
        "Bullmore ET et al. (1999). Global, voxel, and cluster tests, by theory and permutation,"
        " for a difference between two groups of structural MR images of the brain. IEEE Trans Med"
        " Imaging 18:32-42."
    ),
    "Winkler 2014": (
        "Winkler AM et al. (2014). Permutation inference for the general linear model. NeuroImage"
        " 92:381-397."
    ),
    "Abdul-Rahman 2007": (
        "Abdul-Rahman HS et al. Fast and robust three-dimensional best path phase unwrapping"
        " algorithm. Appl Opt 2007."
    ),
    "Aggarwal 2019": (
        "Aggarwal HK et al. MoDL: model-based deep learning architecture for inverse problems."
        " IEEE Trans Med Imaging 2019."
    ),
    "Bazin 2025": (
        "Bazin PL et al. Automated parcellation and atlasing of the human subcortex with"
        " ultra-high resolution quantitative MRI. Imaging Neurosci 2025."
    ),
    "Bilgic 2014": (
        "Bilgic B et al. Fast quantitative susceptibility mapping with L1-regularization and"
        " automatic parameter selection. Magn Reson Med 2014."
    ),
    "Bollmann 2019": (
        "Bollmann S et al. DeepQSM: using deep learning to solve the dipole inversion for"
        " quantitative susceptibility mapping. NeuroImage 2019."
    ),
    "Chen 2020": (
        "Chen Y et al. QSMGAN: improved quantitative susceptibility mapping using 3D generative"
        " adversarial networks with increased receptive field. NeuroImage 2020."
    ),
    "Desikan 2006": (
        "Desikan RS et al. An automated labeling system for subdividing the human cerebral cortex"
        " on MRI scans into gyral based regions of interest. NeuroImage 2006."
    ),
    "Fischl 2002": (
        "Fischl B et al. Whole brain segmentation: automated labeling of neuroanatomical"
        " structures in the human brain. Neuron 2002."
    ),
    "Fonov 2011": (
        "Fonov V et al. Unbiased average age-appropriate atlases for pediatric studies."
        " NeuroImage 2011."
    ),
    "Frazier 2005": (
        "Frazier JA et al. Structural brain magnetic resonance imaging of limbic and thalamic"
        " volumes in pediatric bipolar disorder. Am J Psychiatry 2005."
    ),
    "Gao 2021": (
        "Gao Y et al. xQSM: quantitative susceptibility mapping with octave convolutional and"
        " noise-regularized neural networks. NMR Biomed 2021."
    ),
    "Gao 2022": (
        "Gao Y et al. Instant tissue field and magnetic susceptibility mapping from MRI raw phase"
        " using Laplacian enhanced deep neural networks. NeuroImage 2022."
    ),
    "Goldstein 2007": (
        "Goldstein JM et al. Hypothalamic abnormalities in schizophrenia: sex effects and genetic"
        " vulnerability. Biol Psychiatry 2007."
    ),
    "Makris 2006": (
        "Makris N et al. Decreased volume of left and total anterior insular lobule in"
        " schizophrenia. Schizophr Res 2006."
    ),
    "Najdenovska 2018": (
        "Najdenovska E et al. In-vivo probabilistic atlas of human thalamic nuclei based on"
        " diffusion-weighted magnetic resonance imaging. Sci Data 2018."
    ),
    "Pauli 2018": (
        "Pauli WM et al. A high-resolution probabilistic in vivo atlas of human subcortical brain"
        " nuclei. Sci Data 2018."
    ),
    "Schaefer 2018": (
        "Schaefer A et al. Local-global parcellation of the human cerebral cortex from intrinsic"
        " functional connectivity MRI. Cereb Cortex 2018."
    ),
    "Shin 2021": (
        "Shin HG et al. χ-separation: magnetic susceptibility source separation toward iron and"
        " myelin mapping in the brain. NeuroImage 2021."
    ),
    "Shmueli 2009": (
        "Shmueli K et al. Magnetic susceptibility mapping of brain tissue in vivo using MRI phase"
        " data. Magn Reson Med 2009."
    ),
    "Sun 2014": (
        "Sun H, Wilman AH. Background field removal using spherical mean value filtering and"
        " Tikhonov regularization. Magn Reson Med 2014."
    ),
    "Van Leemput 1999": (
        "Van Leemput K et al. Automated model-based tissue classification of MR images of the"
        " brain. IEEE Trans Med Imaging 1999."
    ),
    "Wu 2012": (
        "Wu B et al. Whole brain susceptibility mapping using compressed sensing. Magn Reson Med"
        " 2012."
    ),
    "Zhou 2014": (
        "Zhou D et al. Background field removal by solving the Laplacian boundary value problem."
        " NMR Biomed 2014."
    ),
}
