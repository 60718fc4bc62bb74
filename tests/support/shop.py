"""A small Django site with logins and CSRF protection, which knows nothing of mpproxy.

Run with a port and a folder for its database.
"""

import sys
import threading
import time

from django.conf import settings
from django.core.management import call_command
from django.core.servers.basehttp import run
from django.core.wsgi import get_wsgi_application

PAGE = """<p id=said>{{ user }}:{{ said }}</p><form method=post>{% csrf_token %}
{{ form.as_p }}<input name=note><button>Send</button></form>"""

ITEM = "<p>{{ user }}:item</p>" + "".join(f"<img src=/static/{n}.svg>" for n in range(12))
IMAGE = "<svg xmlns='http://www.w3.org/2000/svg' width='1' height='1'/>"
DATABASE = threading.Semaphore(2)  # The items are ten pages a second.

settings.configure(
    SECRET_KEY="for tests",
    ALLOWED_HOSTS=["victim.test"],
    ROOT_URLCONF=__name__,
    SECURE_PROXY_SSL_HEADER=("HTTP_X_FORWARDED_PROTO", "https"),
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    INSTALLED_APPS=[f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions")],
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{sys.argv[2]}/db"}},
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "OPTIONS": {
                "loaders": [
                    ("django.template.loaders.locmem.Loader", {"page": PAGE, "item": ITEM})
                ],
                "context_processors": ["django.contrib.auth.context_processors.auth"],
            },
        }
    ],
)
application = get_wsgi_application()


def routes():
    from django.contrib.auth.decorators import login_required
    from django.contrib.auth.views import LoginView
    from django.http import HttpResponse
    from django.shortcuts import redirect, render
    from django.urls import path

    @login_required
    def notes(request):
        if request.method == "GET":
            return render(request, "page", {"said": request.session.get("note", "")})
        request.session["note"] = request.POST["note"]
        return redirect(request.build_absolute_uri("/notes"))

    def item(request, number):
        with DATABASE:
            time.sleep(0.2)
        return render(request, "item")

    return [
        path("notes", notes),
        path("item/<int:number>", item),
        path("static/<int:number>.svg", lambda *_, **__: HttpResponse(IMAGE, "image/svg+xml")),
        path("accounts/login/", LoginView.as_view(template_name="page")),
    ]


urlpatterns = routes()

if __name__ == "__main__":
    from django.contrib.auth import get_user_model

    call_command("migrate", verbosity=0)
    get_user_model().objects.create_user("visitor", password="secret")
    run("127.0.0.1", int(sys.argv[1]), application, threading=True)
