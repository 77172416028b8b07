"""The rules that each model's training starts from."""

# They say what a cardiologist looks for. Training moves their sets, and fits their conclusions.
RULEBOOKS = {
    "waves": """
        IF p_wave_near is low AND irregular_near is very high AND rr_repeats is low THEN AF
        IF p_wave_near is very low AND irregular_near is somewhat high AND noise_near is low \
            AND flutter_waves is somewhat low THEN AF
        IF p_wave is low AND rr_repeats is low AND atrial_damping is somewhat high \
            AND noise is low THEN AF
        IF flutter_waves is high AND rr_repeats is high AND p_wave is somewhat low \
            AND noise is low THEN flutter
        IF atrial_damping is low AND flutter_waves is somewhat high AND p_wave is somewhat low \
            THEN flutter
        IF abnormal is very low AND irregular_near is low AND p_wave_near is high \
            AND heart_rate is medium AND noise is low THEN normal
        IF abnormal is low AND s_beats is somewhat low AND v_beats is somewhat low \
            AND irregular_near is somewhat low AND noise_near is low THEN normal
        IF abnormal is high AND irregular_near is low AND rr_repeats is somewhat high \
            AND noise is low THEN other
        IF abnormal is high AND p_wave_near is high AND noise is low THEN other
        IF s_beats is high AND p_wave_near is somewhat high AND abnormal is somewhat high THEN other
        IF v_beats is high AND abnormal is somewhat high AND irregular_near is somewhat low \
            THEN other
        IF blocked_p is high AND p_wave is somewhat high AND noise is low THEN other
        IF heart_rate is very low AND irregular_near is somewhat low AND noise_near is low \
            THEN other
        IF heart_rate is very high AND irregular_near is low AND flutter_waves is somewhat low \
            THEN other
        IF noise_near is very high THEN noisy
        IF noise_near is somewhat high AND noise is high THEN noisy
    """,
    "transparent": """
        IF rr_irregularity is high AND rr_repeats is low AND atrial_locked_near is very low \
            AND qrs_likeness_near is somewhat high AND r_variation is somewhat low THEN AF
        IF rr_irregularity is very high AND rr_disorder_near is somewhat high \
            AND p_coherence is low AND residue is low AND r_variation is somewhat low THEN AF
        IF rr_disorder_near is high AND atrial_locked_near is low \
            AND qrs_likeness_near is very high AND residue is somewhat low \
            AND r_variation is somewhat low THEN AF
        IF rr_disorder_near is high AND p_coherence_near is low AND residue is low \
            AND r_variation is somewhat low THEN AF
        IF early_wide is very low AND qrs_likeness_near is high AND pr_interval is somewhat low \
            AND qrs_slowness is low AND rr_step is low AND heart_rate is medium THEN normal
        IF wander_near is low AND qrs_slowness is somewhat low \
            AND rr_irregularity is somewhat low AND rr_repeats is high AND heart_rate is medium \
            THEN normal
        IF early_narrow is high AND wander_near is low AND rr_repeats is somewhat high THEN other
        IF early_narrow is high AND residue is very low AND r_variation is low \
            AND rr_repeats is somewhat high THEN other
        IF early_narrow is somewhat high AND wander_near is low AND p_coherence is somewhat low \
            AND rr_repeats is high THEN other
        IF early_wide is high AND wander_near is low AND r_variation is somewhat low THEN other
        IF heart_rate is very low AND r_variation is somewhat low \
            AND rr_disorder_near is somewhat low THEN other
        IF heart_rate is very high AND wander_near is somewhat low \
            AND rr_irregularity is very low THEN other
        IF qrs_width is high AND qrs_slowness is somewhat high AND rr_repeats is high \
            AND atrial_locked_near is somewhat high THEN other
        IF pr_interval is very high AND rr_irregularity is low AND rr_repeats is high \
            AND atrial_locked_near is high THEN other
        IF residue is very high AND qrs_prominence is somewhat low AND r_variation is high \
            THEN noisy
        IF wander_near is very high AND residue is high AND r_variation is very high THEN noisy
    """,
    "rr": """
        IF irregular_near is high AND irregular is somewhat high THEN AF
        IF irregular_near is high AND rr_repeats is somewhat low THEN AF
        IF irregular_near is low AND irregular is somewhat low THEN normal
        IF irregular_near is low AND rr_repeats is somewhat high THEN normal
    """,
}


# Klangkarn (2015), Table 4.2, with its small, medium and large. Rules 4 and 5 are the same.
_EXPERT = "MMSML MMMML LMSML SSMMS SSMMS SMMLS LLSLL LLMLL LMMLL SSLSM SSMSM MSLSM"
_SIZES = {"S": "small", "M": "medium", "L": "large"}
EXPERT_RULES = "\n".join(
    "IF "
    + " AND ".join(
        f"{name} is {_SIZES[size]}"
        for name, size in zip(("energy", "maximum", "minimum", "mean", "sd"), rule, strict=True)
    )
    for rule in _EXPERT.split()
)
