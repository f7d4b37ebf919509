# Drupal, with the Purge module and an HTTP purger that sends BAN with a Purge-Cache-Tags or
# Cache-Tags header. Set "Browser and proxy cache maximum age" to a day or more.
origin: http://127.0.0.1:3000

purge:
  allow: [127.0.0.1]   # where Drupal runs

cache:
  bypass:
    cookies: ["SESS*", "SSESS*", NO_CACHE]
    paths: [/admin/, /batch, /cron/, /update.php, /system/files/]
  # Drupal says `Vary: Cookie`, but only a session changes a page.
  cookies:
    keep: []
  query:
    ignore: ["utm_*", fbclid, gclid]

routes:
  # Drupal's max-age would keep a purged page in browsers.
  - name: pages
    cache:
      downstream_cache_control: no-cache
  # Files keep their own lifetimes.
  - { name: files, path: /sites/ }
  - { name: core, path: /core/ }
  - { name: themes, path: /themes/ }
  - { name: modules, path: /modules/ }
