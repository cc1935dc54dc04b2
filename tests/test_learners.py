"""Any scikit-learn estimator gets its seeds, the sampling weights and the clusters."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    AdaBoostClassifier,
    BaggingClassifier,
    RandomForestClassifier,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
)
from sklearn.feature_selection import (
    RFE,
    RFECV,
    SelectFromModel,
    SelectKBest,
    SequentialFeatureSelector,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    GroupShuffleSplit,
    KFold,
    RandomizedSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder
from sklearn.tree import DecisionTreeClassifier

from rmsens import InputError, RmsensWarning, Study
from rmsens.weighting.cross_fitting import Content, cross_predict
from rmsens.weighting.estimators import fit_copy, fit_predict

N = 120
RNG = np.random.default_rng(0)
X, WEIGHTS, CLUSTERS = RNG.normal(size=(N, 2)), RNG.uniform(0.2, 5, N), np.arange(N) // 6
Z = X[:, 0] + RNG.normal(size=N) > 0
FOLDS = CLUSTERS % 2
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "error::UserWarning")


def predict(learner, weights=WEIGHTS):
    """Cross-fitted in two folds, which is quicker than a study's five."""
    scores = np.empty(N)
    for held in (FOLDS == 0, FOLDS == 1):
        training = X[~held], 1 * Z[~held], weights[~held], CLUSTERS[~held]
        scores[held] = fit_predict(learner, training, X[held], "learner")
    return scores


class Strict(ClassifierMixin, BaseEstimator):
    """A classifier that fails without unequal weights."""

    def fit(self, X, y, sample_weight=None):
        assert sample_weight is not None and np.ptp(sample_weight) > 0
        self.model_ = LogisticRegression().fit(X, y, sample_weight=sample_weight)
        self.classes_, self.coef_ = self.model_.classes_, self.model_.coef_
        return self

    def predict_proba(self, X):
        return self.model_.predict_proba(X)

    def predict(self, X):
        return self.model_.predict(X)


class Clusters(GroupKFold):
    """A splitter that fails unless its groups are the clusters."""

    def split(self, X, y=None, groups=None):
        assert set(np.unique(groups, return_counts=True)[1]) == {6}
        return super().split(X, y, groups)


def search(learner, cv=2, **options):
    return GridSearchCV(learner, {}, cv=cv, error_score="raise", **options)


SCALED = make_pipeline(StandardScaler(), Strict())
LEARNERS = {
    "pipeline": SCALED,
    "voting": VotingClassifier([("a", Strict()), ("b", SCALED)], voting="soft"),
    "stacking": StackingClassifier([("a", SCALED)], cv=2),
    "stacking by groups": StackingClassifier([("a", Strict())], Strict(), cv=Clusters(2)),
    "a search in a stack": StackingClassifier(
        [("a", search(Strict(), Clusters(2)))], cv=Clusters(2)
    ),
    "elimination": RFE(Strict()),
    "tuned elimination": RFECV(Strict(), cv=Clusters(2)),
    "selection": make_pipeline(SelectFromModel(Strict()), Strict()),
    "forward selection": make_pipeline(
        SequentialFeatureSelector(Strict(), n_features_to_select=1, cv=Clusters(2)), Strict()
    ),
    "calibration": CalibratedClassifierCV(SCALED, cv=Clusters(2)),
    "threshold": TunedThresholdClassifierCV(Strict(), cv=2, thresholds=3),
    "search": search(SCALED, Clusters(2), scoring="neg_log_loss"),
    "search by two scores": search(Strict(), scoring=["roc_auc", "accuracy"], refit="roc_auc"),
    "search among estimators": GridSearchCV(Pipeline([("m", Strict())]), {"m": [Strict()]}, cv=2),
    "a search in calibration": CalibratedClassifierCV(
        search(Strict(), Clusters(2)), cv=Clusters(2)
    ),
    "own cross-validation": make_pipeline(LogisticRegressionCV(Cs=2, cv=Clusters(2))),
    "boosting": make_pipeline(StandardScaler(), AdaBoostClassifier(Strict(), n_estimators=2)),
    "bagging": make_pipeline(BaggingClassifier(Strict(), n_estimators=2)),
    "bagging alone": BaggingClassifier(DecisionTreeClassifier(), n_estimators=2),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_weights_and_groups_reach_every_part_with_or_without_routing(name):
    plain = predict(LEARNERS[name])
    with sklearn.config_context(enable_metadata_routing=True):
        assert_array_equal(predict(LEARNERS[name]), plain)
    unweighted = predict(LogisticRegression(), np.ones(N))
    assert np.corrcoef(plain, unweighted)[0, 1] > 0.3


@pytest.mark.parametrize(
    "learner", [Strict(), search(make_pipeline(Strict())), RFE(Strict(), n_features_to_select=2)]
)
def test_each_row_gets_its_own_weight(learner):
    for held in (FOLDS == 0, FOLDS == 1):
        direct = LogisticRegression().fit(X[~held], Z[~held], sample_weight=WEIGHTS[~held])
        assert_allclose(predict(learner)[held], direct.predict_proba(X[held])[:, 1])


def test_the_callers_own_requests_are_respected():
    with sklearn.config_context(enable_metadata_routing=True):
        asks = make_pipeline(LogisticRegression().set_fit_request(sample_weight=True))
        renamed = make_pipeline(LogisticRegression().set_fit_request(sample_weight="w"))
        declines = make_pipeline(LogisticRegression().set_fit_request(sample_weight=False))
        assert_allclose(predict(asks), predict(Strict()))
        assert_allclose(predict(renamed), predict(Strict()))
        with pytest.warns(RmsensWarning, match="takes no sampling weights"):
            assert not np.allclose(predict(declines), predict(Strict()))


@pytest.mark.parametrize(
    "learner",
    [
        search(make_pipeline(StandardScaler(), KNeighborsClassifier())),
        VotingClassifier([("a", Strict()), ("b", KNeighborsClassifier())], voting="soft"),
        StackingClassifier([("a", Strict())], KNeighborsClassifier(), cv=2),
        CalibratedClassifierCV(KNeighborsClassifier(), cv=2),
    ],
)
def test_the_warning_names_the_part_that_takes_no_weights(learner):
    with pytest.warns(RmsensWarning, match="learner, KNeighborsClassifier takes no sampling"):
        predict(learner)


def random_scores(X, y):
    return np.random.random(X.shape[1])  # noqa: NPY002


@pytest.mark.parametrize(
    "learner",
    [
        CalibratedClassifierCV(Strict(), cv=KFold(2, shuffle=True)),
        CalibratedClassifierCV(Strict(), cv=GroupShuffleSplit(1, test_size=0.5)),
        RandomizedSearchCV(
            Pipeline([("m", Strict())]), {"m": [RandomForestClassifier(2)]}, n_iter=1, cv=2
        ),
        RandomForestClassifier(2, random_state=np.random.RandomState(1)),
        make_pipeline(SelectKBest(random_scores, k=1), Strict()),
    ],
)
def test_identical_calls_agree_whatever_holds_the_seed(learner):
    np.random.seed(1)  # noqa: NPY002
    first, after = predict(learner), np.random.random()  # noqa: NPY002
    assert after == np.random.RandomState(1).random()
    assert_array_equal(predict(learner), first)


def test_a_regressor_is_fitted_to_the_training_units_alone():
    data = pd.DataFrame({"y": X[:, 1] + 100 * Z, "z": Z, "x": X[:, 1]})
    stack = StackingRegressor([("a", LinearRegression())], LinearRegression(), cv=2)
    content = Content(Study(data, "y", "z", ["x"]).design)
    found = cross_predict(stack, content, content.outcome, WEIGHTS * ~Z, "outcome_learner")
    assert_allclose(found, X[:, 1], atol=1e-9)


@pytest.mark.parametrize("is_searched", [False, True])
def test_a_target_encoder_is_fitted_beside_sampling_weights(is_searched):
    rng = np.random.default_rng(0)
    x, weights = rng.integers(6, size=(200, 1)), rng.uniform(1, 5, 200)
    z = 1 * (rng.random(200) < (1 + x[:, 0]) / 8)
    learner = make_pipeline(TargetEncoder(cv=KFold(3)), LogisticRegression())
    fitted, unweighted = fit_copy(
        GridSearchCV(learner, {}) if is_searched else learner, x, z, weights, np.arange(200)
    )
    learner.fit(x, z, logisticregression__sample_weight=weights)
    assert np.allclose(fitted.predict_proba(x), learner.predict_proba(x)) and not unweighted


def test_an_arm_with_no_known_outcome_is_too_small_for_an_outcome_learner():
    arm = np.arange(N) % 3
    times = np.where(arm == 2, 0.5, np.linspace(0.1, 3, N))
    frame = pd.DataFrame({"x": X[:, 0], "arm": arm, "time": times, "died": arm < 2})
    terms = {"time": "time", "horizon": 1, "treated": 1, "control": 0}
    with pytest.raises(InputError, match="too small"):
        Study(frame, "died", "arm", ["x"], **terms, outcome_learner=LinearRegression())
