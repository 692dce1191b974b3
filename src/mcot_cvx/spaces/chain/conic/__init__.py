"""The primal over flows."""

from mcot_cvx.spaces.chain.conic.flows import ChainTransport

PART = ChainTransport
