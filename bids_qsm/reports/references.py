"""The papers that a report can cite, by first author and year."""

REFERENCES = {
    "Abdul-Rahman 2007": (
        "Abdul-Rahman HS et al. (2007). Fast and robust three-dimensional best path phase"
        " unwrapping algorithm. Appl Opt 46:6623-6635. doi:10.1364/AO.46.006623"
    ),
    "Aggarwal 2019": (
        "Aggarwal HK et al. (2019). MoDL: model-based deep learning architecture for inverse"
        " problems. IEEE Trans Med Imaging 38:394-405. doi:10.1109/TMI.2018.2865356"
    ),
    "Bagnato 2024": (
        "Bagnato F et al. (2024). Imaging chronic active lesions in multiple sclerosis: a consensus"
        " statement. Brain 147:2913-2933. doi:10.1093/brain/awae013"
    ),
    "Bazin 2025": (
        "Bazin PL et al. (2025). Automated parcellation and atlasing of the human subcortex with"
        " ultra-high resolution quantitative MRI. Imaging Neurosci 3:imag_a_00560."
        " doi:10.1162/imag_a_00560"
    ),
    "Bell 2002": (
        "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression"
        " with multi-stage samples. Surv Methodol 28:169-181."
    ),
    "Benjamini 1995": (
        "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and"
        " powerful approach to multiple testing. J R Stat Soc B 57:289-300."
        " doi:10.1111/j.2517-6161.1995.tb02031.x"
    ),
    "Bilgic 2014": (
        "Bilgic B et al. (2014). Fast quantitative susceptibility mapping with L1-regularization"
        " and automatic parameter selection. Magn Reson Med 72:1444-1459. doi:10.1002/mrm.25029"
    ),
    "Bollmann 2019": (
        "Bollmann S et al. (2019). DeepQSM: using deep learning to solve the dipole inversion for"
        " quantitative susceptibility mapping. NeuroImage 195:373-383."
        " doi:10.1016/j.neuroimage.2019.03.060"
    ),
    "Bullmore 1999": (
        "Bullmore ET et al. (1999). Global, voxel, and cluster tests, by theory and permutation,"
        " for a difference between two groups of structural MR images of the brain. IEEE Trans Med"
        " Imaging 18:32-42. doi:10.1109/42.750253"
    ),
    "Chen 2020": (
        "Chen Y et al. (2020). QSMGAN: improved quantitative susceptibility mapping using 3D"
        " generative adversarial networks with increased receptive field. NeuroImage 207:116389."
        " doi:10.1016/j.neuroimage.2019.116389"
    ),
    "Crawford 2006": (
        "Crawford JR, Garthwaite PH (2006). Comparing patients' predicted test scores from a"
        " regression equation with their obtained scores: a significance test and point estimate"
        " of abnormality with accompanying confidence limits. Neuropsychology 20:259-271."
        " doi:10.1037/0894-4105.20.3.259"
    ),
    "Desikan 2006": (
        "Desikan RS et al. (2006). An automated labeling system for subdividing the human"
        " cerebral cortex on MRI scans into gyral based regions of interest. NeuroImage"
        " 31:968-980. doi:10.1016/j.neuroimage.2006.01.021"
    ),
    "Eckstein 2018": (
        "Eckstein K et al. (2018). Computationally efficient combination of multi-channel phase"
        " data from multi-echo acquisitions (ASPIRE). Magn Reson Med 79:2996-3006."
        " doi:10.1002/mrm.26963"
    ),
    "Fischl 2002": (
        "Fischl B et al. (2002). Whole brain segmentation: automated labeling of neuroanatomical"
        " structures in the human brain. Neuron 33:341-355. doi:10.1016/S0896-6273(02)00569-X"
    ),
    "Fonov 2011": (
        "Fonov V et al. (2011). Unbiased average age-appropriate atlases for pediatric studies."
        " NeuroImage 54:313-327. doi:10.1016/j.neuroimage.2010.07.033"
    ),
    "Frazier 2005": (
        "Frazier JA et al. (2005). Structural brain magnetic resonance imaging of limbic and"
        " thalamic volumes in pediatric bipolar disorder. Am J Psychiatry 162:1256-1265."
        " doi:10.1176/appi.ajp.162.7.1256"
    ),
    "Gao 2021": (
        "Gao Y et al. (2021). xQSM: quantitative susceptibility mapping with octave convolutional"
        " and noise-regularized neural networks. NMR Biomed 34:e4461. doi:10.1002/nbm.4461"
    ),
    "Gao 2022": (
        "Gao Y et al. (2022). Instant tissue field and magnetic susceptibility mapping from MRI"
        " raw phase using Laplacian enhanced deep neural networks. NeuroImage 259:119410."
        " doi:10.1016/j.neuroimage.2022.119410"
    ),
    "Goldstein 2007": (
        "Goldstein JM et al. (2007). Hypothalamic abnormalities in schizophrenia: sex effects and"
        " genetic vulnerability. Biol Psychiatry 61:935-945. doi:10.1016/j.biopsych.2006.06.027"
    ),
    "Liang 1986": (
        "Liang KY, Zeger SL (1986). Longitudinal data analysis using generalized linear models."
        " Biometrika 73:13-22. doi:10.1093/biomet/73.1.13"
    ),
    "Makris 2006": (
        "Makris N et al. (2006). Decreased volume of left and total anterior insular lobule in"
        " schizophrenia. Schizophr Res 83:155-171. doi:10.1016/j.schres.2005.11.020"
    ),
    "Najdenovska 2018": (
        "Najdenovska E et al. (2018). In-vivo probabilistic atlas of human thalamic nuclei based"
        " on diffusion-weighted magnetic resonance imaging. Sci Data 5:180270."
        " doi:10.1038/sdata.2018.270"
    ),
    "Pauli 2018": (
        "Pauli WM et al. (2018). A high-resolution probabilistic in vivo atlas of human"
        " subcortical brain nuclei. Sci Data 5:180063. doi:10.1038/sdata.2018.63"
    ),
    "Pustejovsky 2018": (
        "Pustejovsky JE, Tipton E (2018). Small-sample methods for cluster-robust variance"
        " estimation and hypothesis testing in fixed effects models. J Bus Econ Stat 36:672-683."
        " doi:10.1080/07350015.2016.1247004"
    ),
    "Schaefer 2018": (
        "Schaefer A et al. (2018). Local-global parcellation of the human cerebral cortex from"
        " intrinsic functional connectivity MRI. Cereb Cortex 28:3095-3114."
        " doi:10.1093/cercor/bhx179"
    ),
    "Shin 2021": (
        "Shin HG et al. (2021). χ-separation: magnetic susceptibility source separation toward"
        " iron and myelin mapping in the brain. NeuroImage 240:118371."
        " doi:10.1016/j.neuroimage.2021.118371"
    ),
    "Shmueli 2009": (
        "Shmueli K et al. (2009). Magnetic susceptibility mapping of brain tissue in vivo using"
        " MRI phase data. Magn Reson Med 62:1510-1522. doi:10.1002/mrm.22135"
    ),
    "Shrout 1979": (
        "Shrout PE, Fleiss JL (1979). Intraclass correlations: uses in assessing rater"
        " reliability. Psychol Bull 86:420-428. doi:10.1037/0033-2909.86.2.420"
    ),
    "Sun 2014": (
        "Sun H, Wilman AH (2014). Background field removal using spherical mean value filtering"
        " and Tikhonov regularization. Magn Reson Med 71:1151-1157. doi:10.1002/mrm.24765"
    ),
    "Van Leemput 1999": (
        "Van Leemput K et al. (1999). Automated model-based tissue classification of MR images of"
        " the brain. IEEE Trans Med Imaging 18:897-908."
    ),
    "Winkler 2014": (
        "Winkler AM et al. (2014). Permutation inference for the general linear model. NeuroImage"
        " 92:381-397. doi:10.1016/j.neuroimage.2014.01.060"
    ),
    "Wu 2012": (
        "Wu B et al. (2012). Whole brain susceptibility mapping using compressed sensing. Magn"
        " Reson Med 67:137-147. doi:10.1002/mrm.23000"
    ),
    "Zhou 2014": (
        "Zhou D et al. (2014). Background field removal by solving the Laplacian boundary value"
        " problem. NMR Biomed 27:312-319. doi:10.1002/nbm.3064"
    ),
}


def cited_in(text: str) -> list[str]:
    """The references whose first author and year stand in a text."""
    return [reference for key, reference in REFERENCES.items() if key in text]
