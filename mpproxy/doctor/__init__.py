"""`mpproxy doctor`: checks a deployment from the machine that it runs on.

A check looks at one thing, such as DNS or a tunnel. Its finding says what is wrong, and the remedy.
"""
