"""The shape of a signed URL, which opens one port of a sandbox to anyone who has it, until it expires.

The sandboxes face makes and verifies these URLs. The middleware must recognise one too, to let pages of any origin use
it and to leave its signature out of the log.
"""

import re

# The grant is the segment that acts as the credential: `~EXPIRES.SIGNATURE`.
SIGNED_PATH = re.compile(
    r"/sandboxes/[\w-]+/proxy/(?P<port>[0-9]{1,5})/(?P<grant>~(?P<expires>[0-9]{1,12})\.(?P<signature>[^/]*))"
)
