"""Debian's WordPress on MariaDB, php-fpm and nginx, with the guide's nginx settings."""

import json
import os
import shutil
from pathlib import Path

from tests.apps.guides import DOMAIN, block
from tests.apps.servers import unpacked

USER, PASSWORD = "editor", "correct horse"
WORKERS, SEARCH_S = 4, 0.4

_EXTENSIONS = "mysqlnd", "mysqli", "ctype", "iconv", "tokenizer"
_POOL = """\
[global]
error_log = {folder}/php.log
[wordpress]
listen = {folder}/php.sock
pm = static
pm.max_children = {workers}
"""
_CONFIG = """\
<?php
define('DB_NAME', 'wordpress');
define('DB_USER', 'wordpress');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:{folder}/mariadb.sock');
define('WP_HOME', 'https://{domain}');
define('WP_SITEURL', 'https://{domain}');
define('DISABLE_WP_CRON', true);
define('AUTOMATIC_UPDATER_DISABLED', true);
define('WP_HTTP_BLOCK_EXTERNAL', true);
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
"""
_PLUGIN = """\
<?php
// Nothing leaves the machine: no update check, request to itself, mail or avatar.
foreach (['core', 'plugins', 'themes'] as $part) remove_action('admin_init', "_maybe_update_$part");
add_filter('pre_http_request', fn() => new WP_Error('offline', 'No requests in tests.'));
add_filter('pre_wp_mail', '__return_false');
add_filter('pre_option_show_avatars', '__return_zero');

// A search takes as long as on a large site, so that a small flood fills the workers.
add_action('template_redirect', fn() => is_search() && usleep({search_us}));
"""


class WordPress:
    def __init__(self, servers):
        self._servers, folder = servers, servers.folder
        self._root, self.socket = folder / "wordpress", folder / "nginx.sock"
        self._copy_files()
        self._start_mariadb()
        self._start_php()
        self._evaluate(
            "require ABSPATH . 'wp-admin/includes/upgrade.php';"
            f"wp_install('A blog', '{USER}', 'editor@{DOMAIN}', false, '', '{PASSWORD}');"
            "update_option('permalink_structure', '/%postname%/');"
            "update_user_meta(1, 'wp_persisted_preferences',"
            " ['core/edit-post' => ['welcomeGuide' => false]]);",
            first="define('WP_INSTALLING', true);",
        )
        places = {
            "/run/wordpress.sock": self.socket,
            "/var/www/wordpress": self._root,
            "/run/php/php-fpm.sock": folder / "php.sock",
        }
        servers.start_nginx(self.socket, block("wordpress", "nginx", places))

    def published(self):
        """The content of each post in the database, by its title."""
        posts = "array_column(get_posts(['numberposts' => -1]), 'post_content', 'post_title')"
        return json.loads(self._evaluate(f"echo json_encode({posts});"))

    def last_login_address(self):
        sessions = "WP_Session_Tokens::get_instance(1)->get_all()"
        return json.loads(self._evaluate(f"echo json_encode({sessions});"))[-1]["ip"]

    def _copy_files(self):
        def broken_links(folder, names):
            """They lead into packages that no test needs, such as those for media files."""
            return [name for name in names if not Path(folder, name).exists()]

        shutil.copytree(unpacked("usr/share/wordpress"), self._root, ignore=broken_links)
        config = _CONFIG.format(folder=self._servers.folder, domain=DOMAIN)
        (self._root / "wp-config.php").write_text(config)
        (plugins := self._root / "wp-content/mu-plugins").mkdir()
        (plugins / "tests.php").write_text(_PLUGIN.format(search_us=round(SEARCH_S * 1e6)))

    def _start_mariadb(self):
        folder = self._servers.folder
        (folder / "data/wordpress").mkdir(parents=True)  # An empty folder is an empty database.
        self._servers.start(
            "mariadb",
            folder / "mariadb.sock",
            unpacked("usr/sbin/mariadbd"),
            "--no-defaults",
            f"--basedir={unpacked('usr')}",
            f"--datadir={folder}/data",
            f"--socket={folder}/mariadb.sock",
            "--skip-networking",
            "--skip-grant-tables",
            "--innodb-log-file-size=8M",
            "--innodb-flush-log-at-trx-commit=0",
            *(["--user=root"] if os.geteuid() == 0 else []),
        )

    def _start_php(self):
        folder = self._servers.folder
        self._php_options = ["-n", "-d", f"extension_dir={unpacked('usr/lib/php/2*')}"]
        self._php_options += [f"-dextension={name}" for name in _EXTENSIONS]
        self._php_options += ["-dzend_extension=opcache", "-ddisplay_errors=0", "-dlog_errors=1"]
        (pool := folder / "php-fpm.conf").write_text(_POOL.format(folder=folder, workers=WORKERS))
        options = "--nodaemonize", "--allow-to-run-as-root", "--fpm-config", pool
        command = unpacked("usr/sbin/php-fpm*"), *self._php_options, *options
        self._servers.start("php-fpm", folder / "php.sock", *command)

    def _evaluate(self, code, first=""):
        code = f"{first} require '{self._root}/wp-load.php'; {code}"
        return self._servers.run(unpacked("usr/bin/php[0-9]*"), *self._php_options, "-r", code)
