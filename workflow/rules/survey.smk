# Your own survey: its forests less its side band, in every output format.


rule survey:
    input:
        survey_estimates,
    output:
        update(RESULTS / "power.fits"),
        update(RESULTS / "power.ecsv"),
        update(RESULTS / "p1d_qmle_desi.fits"),
        report(update(RESULTS / "summary.txt"), caption="../captions/summary.rst", category="Survey"),
        report(update(RESULTS / "power.png"), caption="../captions/power.rst", category="Survey"),
        report(update(RESULTS / "correlation.png"), caption="../captions/correlation.rst", category="Survey"),
    log:
        RESULTS / "logs/survey.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        code=code("survey.py"),
    script:
        "../scripts/survey.py"
