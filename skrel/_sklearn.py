"""scikit-learn's base class, with the types that it lacks.

A checker lets anything pass for a class that extends an untyped one, misspelt methods included.
"""

from typing import TYPE_CHECKING, Self

from sklearn.utils import Tags

if TYPE_CHECKING:

    class BaseEstimator:
        def get_params(self, deep: bool = True) -> dict[str, object]: ...
        @classmethod
        def _get_param_names(cls) -> list[str]: ...
        def set_params(self, **params: object) -> Self: ...
        def __sklearn_tags__(self) -> Tags: ...

else:
    from sklearn.base import BaseEstimator as BaseEstimator
