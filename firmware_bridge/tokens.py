"""The tokens with which devices upload over HTTP. The hub keeps only their hashes."""

import hashlib
import secrets


def new_token() -> str:
    """128 random bits as hex, which is safe in a URL, a header and a shell."""
    return secrets.token_hex(16)


def token_hash(token: str) -> str:
    """A random token cannot be guessed from its hash, so the hash needs no salt."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
