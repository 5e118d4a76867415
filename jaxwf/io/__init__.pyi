from .channels import read_channels as read_channels
from .channels import read_gains as read_gains
from .harvest import Harvest as Harvest
from .harvest import read_harvest as read_harvest
from .results import SavedResult as SavedResult
from .results import load as load
from .results import save as save
