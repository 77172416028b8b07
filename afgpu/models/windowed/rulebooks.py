"""The rules that the training of a model of windows starts from."""

# Their conclusions are left to the data.
BY_WINDOW = {
    "default": """
        IF noise is high
        IF noise is medium AND fibrillation is low
        IF noise is medium AND fibrillation is high
        IF fibrillation is high AND rr_irregularity is high AND noise is low
        IF fibrillation is high AND rr_irregularity is medium AND noise is low
        IF fibrillation is high AND rr_irregularity is low
        IF fibrillation is medium AND af_rhythm is high
        IF fibrillation is medium AND af_rhythm is low
        IF fibrillation is medium AND p_coherence is high
        IF fibrillation is low AND af_rhythm is high
        IF fibrillation is low AND ectopy is high AND noise is low
        IF fibrillation is low AND heart_rate is low AND noise is low
        IF fibrillation is low AND heart_rate is high AND noise is low
        IF fibrillation is low AND abnormality is high AND ectopy is low
        IF fibrillation is low AND abnormality is medium AND heart_rate is medium
        IF fibrillation is low AND abnormality is low AND noise is low
    """,
    "transparent": """
        IF qrs_likeness is low
        IF qrs_likeness is medium AND rr_irregularity is low
        IF qrs_likeness is medium AND rr_irregularity is high
        IF rr_irregularity is high AND p_coherence is low AND qrs_likeness is high
        IF rr_irregularity is high AND p_coherence is medium AND qrs_likeness is high
        IF rr_irregularity is high AND p_coherence is high
        IF rr_irregularity is medium AND p_coherence is low
        IF rr_irregularity is low AND p_coherence is low AND qrs_likeness is high
        IF heart_rate is low AND p_coherence is high
        IF heart_rate is high AND rr_irregularity is low
        IF early_narrow is high AND rr_irregularity is low
        IF early_wide is high AND rr_irregularity is low
        IF prematurity is high AND p_coherence is high AND qrs_likeness is high
        IF qrs_width is high AND rr_irregularity is low AND prematurity is low
        IF rr_irregularity is medium AND p_coherence is high AND prematurity is low
        IF heart_rate is medium AND rr_irregularity is low AND prematurity is low
    """,
    "rr": """
        IF af_rhythm is high AND rr_irregularity is high
        IF af_rhythm is high AND rr_irregularity is medium
        IF af_rhythm is high AND rr_irregularity is low
        IF af_rhythm is medium AND rr_repeats is low
        IF af_rhythm is medium AND rr_repeats is medium
        IF af_rhythm is low AND rr_irregularity is high
        IF af_rhythm is low AND rr_irregularity is medium
        IF af_rhythm is low AND rr_irregularity is low
    """,
}
