import pytest

from adaptived._head import from_environ, from_scope


@pytest.mark.parametrize(
    ("environ", "path"),
    [
        ({"RAW_URI": "/x/../h%65alth?a=b", "PATH_INFO": "/x/../health"}, "/x/../h%65alth"),
        ({"REQUEST_URI": "/app/a%2Fb", "SCRIPT_NAME": "/app", "PATH_INFO": "/a/b"}, "/app/a%2Fb"),
        ({"RAW_URI": "/caf\xe9", "PATH_INFO": "/caf\xe9"}, "/caf%E9"),
        ({"RAW_URI": "/login#/login", "PATH_INFO": "/login"}, "/login"),
        ({"RAW_URI": "/health#/x", "PATH_INFO": "/health#/x"}, "/health%23/x"),
        ({"RAW_URI": "http://host/login", "PATH_INFO": "/login"}, "/login"),
        ({"RAW_URI": "/health", "PATH_INFO": "/rewritten"}, "/rewritten"),
        ({"SCRIPT_NAME": "/app", "PATH_INFO": "/a?b%"}, "/app/a%3Fb%25"),
    ],
)
def test_a_wsgi_path_is_as_the_client_wrote_it_if_that_is_what_is_served(environ, path):
    assert from_environ({"REQUEST_METHOD": "post"} | environ).route.fields() == {"method": "POST", "path": path}


def test_an_asgi_path_is_as_the_client_wrote_it():
    route = from_scope({"method": "post", "path": "/a/b\ufffd", "raw_path": b"/a%2fb\xff"}).route
    assert route.fields() == {"method": "POST", "path": "/a%2fb%FF"}
