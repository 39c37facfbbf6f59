# The public names. Type checkers read this file, and __init__.py imports from it on demand.

from rvcast.api.backtesting import Backtest as Backtest
from rvcast.api.backtesting import backtest as backtest
from rvcast.api.bars import read_bars as read_bars
from rvcast.api.book import Book as Book
from rvcast.api.fitting import Fit as Fit
from rvcast.api.fitting import fit as fit
from rvcast.api.forecasting import Forecast as Forecast
from rvcast.api.measures import Signature as Signature
from rvcast.api.measures import realized as realized
from rvcast.api.measures import signature as signature
from rvcast.api.measures import simulate as simulate
from rvcast.api.workspace import connect as connect
from rvcast.pipeline.common.errors import RvcastError as RvcastError
from rvcast.pipeline.liouville.copula import ArchimedeanCopula as ArchimedeanCopula
from rvcast.pipeline.liouville.copula import LiouvilleCopula as LiouvilleCopula
from rvcast.pipeline.liouville.copula import theta_from_tau as theta_from_tau
from rvcast.pipeline.liouville.laws.families import generating_law as generating_law
from rvcast.pipeline.liouville.laws.lognormal import LogNormal as LogNormal
from rvcast.pipeline.liouville.laws.standard import Discrete as Discrete
from rvcast.pipeline.liouville.laws.standard import Gamma as Gamma
from rvcast.pipeline.liouville.laws.standard import InverseGaussian as InverseGaussian
from rvcast.pipeline.liouville.laws.standard import PointMass as PointMass
from rvcast.pipeline.liouville.process import (
    ArchimedeanSurvivalProcess as ArchimedeanSurvivalProcess,
)
from rvcast.pipeline.liouville.process import GammaBridge as GammaBridge
from rvcast.pipeline.liouville.process import GammaRandomBridge as GammaRandomBridge
from rvcast.pipeline.liouville.process import LiouvilleProcess as LiouvilleProcess
from rvcast.pipeline.liouville.vector import Liouville as Liouville
from rvcast.pipeline.models.outputs.joint_forecast import StoredForecast as StoredForecast
from rvcast.pipeline.store.results.stored_forecast import load_forecast as load_forecast

__version__: str
