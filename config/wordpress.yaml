# WordPress, with the Proxy Cache Purge or the Nginx Helper plugin.
origin: http://127.0.0.1:3000

purge:
  allow: [127.0.0.1]   # where WordPress runs
  get_prefix: /purge/  # for Nginx Helper's "GET request" method only; it takes over this path

cache:
  # WordPress sends no lifetime of its own.
  default_lifetime: 1h
  # It marks logged-in readers, commenters and shoppers by cookies alone.
  bypass:
    cookies: ["wordpress_logged_in_*", "wordpress_sec_*", "wp-postpass_*", "comment_author_*",
              "woocommerce_*", "wp_woocommerce_session_*"]
    paths: [/wp-admin/, /wp-login.php, /wp-cron.php, /xmlrpc.php]
  # No other cookie changes a page.
  cookies:
    keep: []
  query:
    ignore: ["utm_*", fbclid, gclid]
