"""Keeping what a URI holds in secret out of messages and files.

People do not escape their passwords, so a URI is not parsed by its standard here: a secret may hold any character.
"""

import os
import re
from urllib.parse import quote, quote_plus, unquote

MASK = "***"
_SCHEME = re.compile(r"[\w+.-]+://")
_SECRET_OPTION = re.compile(r"[?&;#][\w.-]*(?:pass|pwd|secret|token|key|sig|auth|cred|connect|dsn)[\w.-]*=", re.I)


def _spans(uri: str) -> list[tuple[int, int]]:
    """Where the secrets are: in the login before the last @, and from the first secret option to the end."""
    scheme = _SCHEME.match(uri)
    start, option, at = scheme.end() if scheme else 0, _SECRET_OPTION.search(uri), uri.rfind("@")
    spans = [(option.end(), len(uri))] if option else []
    if at < 0 or uri.startswith("sqlite"):
        return spans
    if option and at > option.start():
        return [(start, len(uri))]  # The @ may end a login, or be part of the option.
    if (colon := uri.find(":", start, at)) >= 0 and not uri[colon + 1 : at].startswith("x-oauth") and colon + 1 < at:
        return [(colon + 1, at), *spans]
    # A name alone is a user to a database, but a token to a web server.
    return [(start, at), *spans] if colon >= 0 or not uri.startswith(("postgres", "mysql", "mssql")) else spans


def masked(uri: str) -> str:
    """The URI as it may be printed and stored."""
    for start, end in reversed(_spans(uri)):
        uri = uri[:start] + MASK + uri[end:]
    return uri


def without_login(uri: str) -> str:
    """The scheme, host and path."""
    return re.split(r"[?#;]", re.sub(r"://.*@", "://", masked(uri)))[0].rstrip("/")


def escaped(uri: str) -> str:
    """With the login's secret escaped, so that no library takes a part of it for a host."""
    for start, end in _spans(uri):
        if uri[end : end + 1] == "@":
            secret = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", uri[start:end])
            return uri[:start] + quote(secret, safe="%:" if uri[:start].endswith("//") else "%") + uri[end:]
    return uri


def scrubbed(text: str, uri: str) -> str:
    """A library's message without the URI's secrets, be they whole, escaped, or cut up by a parser."""
    secrets = [uri[start:end] for start, end in _spans(uri)]
    secrets += [os.environ.get(f"MLFLOW_TRACKING_{name}", "") for name in ("PASSWORD", "TOKEN")]
    forms = {form for one in secrets for form in (one, unquote(one), quote(unquote(one), ""), quote_plus(unquote(one)))}
    forms |= {piece for form in forms for piece in re.split(r"[@#/?:;&=%!\[\]\s]", form)}
    for form in sorted(filter(None, forms), key=len, reverse=True):
        text = text.replace(form, MASK) if len(form) > 3 else re.sub(rf"(?<!\w){re.escape(form)}(?!\w)", MASK, text)
    return text


def cause(error: BaseException, uri: str) -> str:
    """One safe line on why MLflow failed."""
    if isinstance(error, ModuleNotFoundError):
        package = {"psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}.get(error.name or "", error.name)
        return f"the Python package {package} is not installed"
    return scrubbed(str(error) or type(error).__name__, uri).partition("\n")[0][:200]
