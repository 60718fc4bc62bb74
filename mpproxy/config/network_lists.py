"""The settings that list networks in the file itself. They are packed, as they may be long."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any

from pydantic import GetCoreSchemaHandler, GetPydanticSchema
from pydantic_core import CoreSchema, core_schema

from mpproxy.config.values import IpNetwork, Many
from mpproxy.core.base.network_list import NetworkList


def packed(written: Any, pack: Callable[[list[Any]], Iterable[Any]]) -> GetPydanticSchema:
    """For a setting that is validated and shown as the list type `written`, but kept otherwise.

    `pack` takes the valid entries, and returns an object that yields them again.
    """

    def schema(_: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        entries = handler.generate_schema(written)
        shown = core_schema.wrap_serializer_function_ser_schema(
            lambda value, show: show(list(value)), schema=entries
        )
        return core_schema.no_info_after_validator_function(pack, entries, serialization=shown)

    return GetPydanticSchema(schema)


Networks = Annotated[NetworkList, packed(Many[IpNetwork], NetworkList)]
