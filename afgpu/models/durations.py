"""The lengths of time that the models and the host agree on, in seconds."""

SHORTEST_S = 5.0  # of a recording that is scored
LONGEST_WHOLE_S = 64.0  # of one whose probabilities are the rules' on all its beats together
FRAME_S = 0.64  # for which a rhythm of the ventricles and the swing between beats are kept
STEP_S, WINDOW_S = 1.92, 30.0  # a model of windows judges a long recording so often, from so much
TILE_S = 9.6  # holds a whole number of every layer's frames
NO_BEATS_S = 6.0  # in a list of beats, a longer interval is a gap
PAUSE_S = 3.0
BRIEF_GAP_S = 10.0  # an episode carries on across so much noise
LEAST_ANALYSED = 0.1  # the share of a recording below which it is noisy, unless it has an episode
