from epipool_server.web.server import serve

serve()
