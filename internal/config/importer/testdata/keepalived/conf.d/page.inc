HTTP_GET {
    url {
        path /healthz?full=1
        status_code 200-204 401
        regex "^ok \\d+ [$]$"
        regex_options caseless extended
    }
    url { path /second }
    nb_get_retry 2
    connect_timeout 0.5
}
