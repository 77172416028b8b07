"""The published methods beside their papers and `default`: python -m scripts.accuracy.methods"""

import numpy as np

from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.batching.process import keep_freed_memory
from afgpu.evaluation.evaluate import evaluate, score_labelled
from afgpu.training.options import TrainOptions
from afgpu.training.paper_heads import as_tensors, fit_trees
from afgpu.training.starting import starting_model
from scripts import datasets
from scripts.accuracy.judging import rows_of
from scripts.arguments import parser_for
from scripts.markdown import print_table

# Method, its published figure, our test fold, and the measure that is nearest to the paper's.
ROWS = (
    ("sods-mu", "Se 85.5%, Sp 84.9%", "cinc2017", "rates"),
    ("sods-omega", "(Se + Sp) / 2 = 96.53%", "cinc2017", "balanced"),
    ("dwt-anfis", "accuracy 98.41%", "chapman", "accuracy"),
    ("fb-teo-trees", "mean F1 0.80", "cinc2017", "mean_f1"),
    ("transparent", "", "cinc2017", "mean_f1"),
)


def figure(model: str, database: str, measure: str) -> str:
    """The SODS papers tell AF from healthy sinus rhythm, so the other classes are left out."""
    items = datasets.fold(database, "test")
    if measure in ("rates", "balanced"):
        items = [item for item in items if item.label in ("normal", "af")]
    found = evaluate(score_labelled(Analyser(ScoreOptions(model)), items)).metrics["labels"]
    se, sp, auc = (found["classes"]["af"][key] for key in ("sensitivity", "specificity", "auc"))
    return {
        "rates": f"Se {se:.1%}, Sp {sp:.1%}, AUC {auc:.2f}",
        "balanced": f"{(se + sp) / 2:.1%}, AUC {auc:.2f}",
        "accuracy": f"{found['overall']['accuracy'][0]:.1%}",
        "mean_f1": f"{found['overall']['mean_f1'][0]:.3f}",
    }[measure]


def trees_cross_validated() -> float:
    """What `afgpu evaluate --folds 10` does, but with the predictors measured only once."""
    from sklearn.metrics import f1_score

    model, folds = (
        starting_model(TrainOptions("fb-teo-trees")),
        datasets.dealt(datasets.labelled("cinc2017"), 10),
    )
    tables = [rows_of(model, fold) for fold in folds]
    truths, calls = [table.targets.argmax(1).numpy() for table in tables], []
    for at, table in enumerate(tables):
        x = np.concatenate([other.x for other in tables if other is not table])
        trees = fit_trees(x, np.concatenate(truths[:at] + truths[at + 1 :]), 0)
        calls.append(as_tensors(trees, 4)(table.x).argmax(1))
    return f1_score(
        np.concatenate(truths), np.concatenate(calls), labels=[0, 1, 2], average="macro"
    )


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    keep_freed_memory()
    rows = [
        [
            name,
            published,
            f"{database} test fold",
            figure(name, database, measure),
            figure("default", database, measure),
        ]
        for name, published, database, measure in ROWS
    ]
    rows.insert(
        4,
        ["fb-teo-trees", "mean F1 0.80", "cinc2017, 10-fold", f"{trees_cross_validated():.3f}", ""],
    )
    print_table(["Method", "Published", "Our data", "Ours", "default"], rows)
